"""A window against the wrap-around of Fourier transforms."""

import numpy as np


def taper(shape: tuple[int, ...], width: float) -> np.ndarray:
    """A window that rises smoothly from 0 at the rim to 1 at `width` pixels inside it."""
    rises = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in shape)
    return np.outer(*(np.sin(0.5 * np.pi * np.minimum(rise / width, 1)) ** 2 for rise in rises))
