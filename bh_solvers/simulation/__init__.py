"""Simulated scans and rotation series, with their truth. Internal."""
