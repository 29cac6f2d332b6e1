"""Text files, however they were saved: tables, matrices and contrasts."""
