"""Susceptibility distortion: measuring the field that causes it, and placing that field in a run."""
