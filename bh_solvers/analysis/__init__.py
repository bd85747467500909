"""What is read off a result: its phase, its resolution. Internal."""
