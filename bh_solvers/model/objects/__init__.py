"""How unknowns become the transmission that each view sees."""
