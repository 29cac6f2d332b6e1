"""What Python callers pass, checked and turned into plain arrays."""
