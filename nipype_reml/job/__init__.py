"""One call of ``remlfit``: its arguments, the checks before it, and running it in one process."""
