"""Holotomography: several distances as stages of the one model. See docs/holotomography.md."""
