"""What a stage is, and the options that stages take."""
