"""Vector kernels, compiled for the running CPU on first use, and their NumPy twins.

The rest of the engine uses `tiles`, `operators`, `calls` and `tables`, and passes only arrays.
No memory address leaves this package. ``docs/kernels.md`` says how to add a kernel.
"""
