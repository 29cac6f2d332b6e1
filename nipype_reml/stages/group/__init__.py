"""The group level on files: GroupFit, and what the BIDS app shares with it."""
