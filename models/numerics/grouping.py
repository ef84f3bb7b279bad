"""Moved to ``voxel_rows``."""

from .voxel_rows import alike_voxels as alike_voxels
