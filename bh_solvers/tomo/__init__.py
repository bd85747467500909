"""From projections to a volume. Internal; use `bh-ptycho tomo` and `bh-ptycho joint`."""
