"""From a series, or from radiographs, to a volume file."""
