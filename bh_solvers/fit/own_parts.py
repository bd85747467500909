"""A caller's own operators: which grid the propagator takes, and whether both keep their protocols."""

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.kernels.device import device_kernels
from bh_solvers.model.experiment import OwnParts
from bh_solvers.model.layout import probe_shape
from bh_solvers.operators import Propagator, check_propagator, check_shifter


def window_for(
    scan: Scan, probe: np.ndarray | None, propagator: Propagator | None, device: str
) -> tuple[int, int]:
    """The probe's grid: ours, unless the caller's propagator names another or takes only a frame's."""
    window, detector = probe_shape(scan, probe), (scan.frames.shape[1], scan.frames.shape[2])
    if propagator is None or (probe is not None and probe.shape[-2:] != detector):
        return window
    if named := getattr(propagator, "probe_shape", None):
        return probe_shape(scan, np.broadcast_to(0, named)) if tuple(named) != detector else detector
    xp = device_kernels(device).xp
    try:
        propagator.forward(xp.zeros((1, 1, *window), np.complex64), xp.zeros((1, 1, *detector), np.complex64))
    except Exception:  # Whatever it raises for another shape. If it fails on this one too, the check says so.
        return detector
    return window


def check_own_operators(own: OwnParts, scan: Scan, probe: np.ndarray | None, device: str) -> None:
    """A wrong adjoint would still descend for a while, and leave an image that looks plausible."""
    xp, window = device_kernels(device).xp, window_for(scan, probe, own.propagator, device)
    try:
        if own.propagator is not None:
            check_propagator(own.propagator, window, (scan.frames.shape[1], scan.frames.shape[2]), xp=xp)
        if own.shifter is not None:
            check_shifter(own.shifter, window, xp=xp)
    except (AssertionError, AttributeError, ValueError) as error:
        raise InputError(
            f"the given operators fail their checks on a probe of {window[0]} × {window[1]} pixels: {error}"
        ) from error
