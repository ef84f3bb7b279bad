"""Readouts: how a series samples the label. ``plain.py`` says what a readout answers."""
