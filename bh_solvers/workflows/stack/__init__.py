"""Images of one sample at several energies or times."""
