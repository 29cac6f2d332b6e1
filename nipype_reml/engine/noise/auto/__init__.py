"""A long autoregression, shrunk toward what the voxels have in common."""
