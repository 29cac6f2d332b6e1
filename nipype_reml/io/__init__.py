"""Files: images, text and stored results, and the pieces that their readers and writers share."""
