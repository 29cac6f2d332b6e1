"""One noise covariance for many voxels."""
