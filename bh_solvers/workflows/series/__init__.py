"""From the scans of a rotation series to a series file."""
