"""Volumes, surfaces and grayordinates, in every format that is read or written."""
