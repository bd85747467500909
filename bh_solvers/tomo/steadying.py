"""The alignment of projections that are too rough to be believed one by one."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bh_solvers.tomo.geometry import Alignment, sinusoids

_NEIGHBOURS = 9
_LEAP = 3.0  # pixels. A stage jitters by less, and the joint fit takes up as much.


def steadied(alignment: Alignment, degrees: np.ndarray) -> Alignment:
    """With the neighbours' shift in place of each that leaps or was given up, and so with every angle."""
    order, trusted = np.arange(len(degrees)), alignment.trusted
    shifts = np.transpose([np.interp(order, order[trusted], each) for each in alignment.shifts[trusted].T])
    usual = ndimage.median_filter(shifts, (_NEIGHBOURS, 1), mode="mirror")
    shifts = np.where(abs(shifts - usual).max(1, keepdims=True) > _LEAP, usual, shifts)
    # The leaps have pulled the axis and the volume aside.
    path = sinusoids(degrees)
    fit = np.linalg.lstsq(path, shifts[:, 1], rcond=None)[0]
    shifts[:, 1] -= path @ fit
    centre = alignment.centre + np.array([0, fit[0]])
    return replace(alignment, centre=centre, shifts=shifts, trusted=np.ones_like(trusted), mismatch=None)
