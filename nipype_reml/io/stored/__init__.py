"""The package's own files, which pass between stages and releases."""
