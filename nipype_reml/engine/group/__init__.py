"""The group level: regression on the subjects' estimates."""
