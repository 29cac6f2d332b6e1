"""Autoregressive noise of any order."""
