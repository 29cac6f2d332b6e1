"""The files of a study: which belong together, and what they say."""
