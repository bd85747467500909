"""A rotation series in 2D: the shared probe, and each angle. Internal."""
