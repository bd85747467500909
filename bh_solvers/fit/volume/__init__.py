"""The fit of one volume to all angles."""
