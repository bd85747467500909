"""The memory of a holotomography: for angles with an object each, and for the joint fit."""

import math

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.beamline import Beamline
from bh_solvers.fit.memory import PROGRAM
from bh_solvers.fit.views import object_bytes, tile_for
from bh_solvers.fit.volume.memory import volume_bytes
from bh_solvers.model.layout import probe_shape
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.settings import Settings

_PROBES, _WORK = 14, 16  # arrays of a probe's size: for each plane in the solver's vectors, and for one frame
_FRAME_BYTES = 32  # for each pixel: its counts twice, its amplitude, and its waves at two points


def run_bytes(beamline: Beamline, scan: Scan, settings: Settings) -> tuple[int, int]:
    """What a run needs whatever its angles, and for each angle like `scan`."""
    fixed = 8 * math.prod(beamline.window) * (_PROBES * len(beamline.pitches) + _WORK)
    return fixed, object_bytes(tile_for(beamline, [scan]), settings) + _FRAME_BYTES * beamline.flats.size


def angles_that_fit(beamline: Beamline, scan: Scan, settings: Settings, *, apart: bool = False) -> int:
    """In one run, or `apart` in a run each. Refuses a budget that holds none."""
    assert settings.memory
    fixed, each = run_bytes(beamline, scan, settings)
    if (least := PROGRAM + fixed + each) > settings.memory:
        raise InputError(
            f"one angle of these planes needs --memory {math.ceil(least / 1e6)}MB or more, and "
            f"{settings.memory // 10**6}MB is allowed. Raise it, or use --bin or --crop"
        )
    return 1 + (settings.memory - least) // (each + fixed * apart)


def joint_bytes(
    detector: tuple[int, int], planes: int, angles: int, fresnel: float, span: float, ranks: int = 1
) -> tuple[int, int]:
    """About the least that a rank of `joint` needs with one thread, and what keeps its frames and waves too.

    fresnel: the first plane's. span: of the displacements along the axis, in voxels.
    """
    rows, size = math.ceil(detector[0] + span), detector[1]
    grid = Grid(np.zeros(angles), size, rows, (rows, size + 4), (0, 1))
    like = Scan(
        np.empty((1, *detector), np.uint8),
        np.zeros((1, 2)),
        pixel_size_m=1e-8,
        wavelength_m=1e-10,
        distance_m=1e-6 * fresnel,
    )
    probes = 8 * math.prod(probe_shape(like)) * (_PROBES * planes + _WORK)
    least = PROGRAM + probes + volume_bytes(grid, 2, Settings(), ranks)[0]
    return least, least + 20 * math.ceil(angles / ranks) * planes * math.prod(detector)
