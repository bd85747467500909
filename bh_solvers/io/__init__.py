"""Readers and writers. Internal; the public names are in `bh_solvers`."""
