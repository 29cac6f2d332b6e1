"""Every option of every way in, each declared once."""
