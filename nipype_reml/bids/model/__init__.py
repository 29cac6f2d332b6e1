"""BIDS Stats Models: reading them, and applying their nodes to variables."""
