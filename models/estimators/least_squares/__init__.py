"""Voxelwise non-linear least squares: a compiled search for Buxton's model, and a general fitter."""
