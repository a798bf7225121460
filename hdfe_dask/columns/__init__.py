"""What the values of a column mean, whatever file or frame they came from."""
