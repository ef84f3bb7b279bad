"""Spatial priors that are learnt from the map that they are applied to."""
