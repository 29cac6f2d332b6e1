"""The BOLD data of a fit, and the memory that they may take."""
