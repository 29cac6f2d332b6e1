"""Files: one module for each format, and the pieces that they share."""
