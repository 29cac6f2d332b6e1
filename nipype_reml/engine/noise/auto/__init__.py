"""``-noise auto``. `estimation` lists the steps, and docs/noise.md explains them."""
