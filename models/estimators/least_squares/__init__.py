"""Least squares in every voxel."""
