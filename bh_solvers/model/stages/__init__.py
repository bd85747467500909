"""One file for each physical effect."""
