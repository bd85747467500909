"""One resumable function for each command. Internal; the public names are in `bh_solvers`."""
