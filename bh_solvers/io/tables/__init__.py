"""Positions and angles from text."""
