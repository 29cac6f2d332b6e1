"""A Stats Model's variables, and the instructions of ``pybids-transforms-v1`` that change them."""
