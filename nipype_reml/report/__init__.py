"""The HTML report. Its figures need matplotlib, from the extra ``report``."""
