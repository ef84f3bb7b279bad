"""RF and gradient waveforms within a scanner's limits.

Unless stated otherwise, RF is in Hz, gradients are in Hz/m, and times are whole microseconds.
"""
