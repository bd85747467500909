"""The memory of a holotomography's angles, when each has an object of its own."""

import math

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.beamline import Beamline
from bh_solvers.fit.memory import PROGRAM
from bh_solvers.fit.views import object_bytes, tile_for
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
