"""The group level of the BIDS app."""
