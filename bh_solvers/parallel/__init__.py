"""Sharing work among threads and ranks. Internal."""
