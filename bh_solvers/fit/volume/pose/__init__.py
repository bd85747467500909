"""The pose of the volume in each view: the tilt of the axis, and the warp of a sample that changes."""
