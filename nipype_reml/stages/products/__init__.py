"""The maps that are made of a scan or a fit."""
