"""From the scans of a rotation series straight to a volume file."""
