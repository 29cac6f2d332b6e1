"""Models of the serial correlation of the noise, and their estimators."""
