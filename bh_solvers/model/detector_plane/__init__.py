"""Near-field steps that are taken in the detector's plane, with the flat as data. See docs/method.md."""
