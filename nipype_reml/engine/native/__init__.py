"""Vector kernels, compiled for the running CPU on first use."""
