"""Ptychography: from a scan to a result. Internal; the public names are in `bh_solvers`."""
