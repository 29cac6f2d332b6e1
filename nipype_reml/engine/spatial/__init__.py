"""Masks and filters that work across voxels."""
