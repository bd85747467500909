"""The volume, the probe and the positions from all angles' frames at once. See docs/joint.md."""
