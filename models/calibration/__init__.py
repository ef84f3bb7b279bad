"""Calibration: everything about M0. ``equilibrium.calibrate`` is the place to start reading."""
