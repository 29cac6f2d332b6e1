"""The linear model: its design, the fit by generalised least squares, and contrasts."""
