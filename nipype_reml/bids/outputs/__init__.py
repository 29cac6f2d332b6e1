"""The maps, sidecars and text that the BIDS app writes."""
