"""Work out every fit, contrast and output name of a study, before any voxel is read."""
