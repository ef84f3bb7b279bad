"""Kinetic models: how labeled blood turns into signal."""
