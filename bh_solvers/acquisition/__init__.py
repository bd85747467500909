"""A scan and its frames: geometry, preprocessing, registration and the store. Internal."""
