"""Pixels that integrate: the waves are sampled N times as finely as the detector, and their light is summed.

In the near field object and probe then have a finer grid. In the far field the probe has a wider window.
"""

from typing import Any

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.subpixels import subdivided
from bh_solvers.model.effects import Effect
from bh_solvers.model.stage import Footprint, Stage
from bh_solvers.model.sweep import Chunk
from bh_solvers.settings import Settings


def subpixels(settings: Settings) -> int:
    """The waves' samples along a side of a detector's pixel."""
    return settings.oversample


def wave_grid(scan: Scan, settings: Settings) -> Scan:
    """The scan in the pixels of the object and the probe that these settings give."""
    return subdivided(scan, subpixels(settings))


def stages_for(experiment: Any) -> list[Stage]:
    count = subpixels(experiment.settings)
    return [Pixels(count)] * (count > 1)


EFFECTS = [
    Effect(
        name="sampling",
        fault="the frames hold detail that is finer than their pixels",
        described="{oversample} × {oversample} points in each detector pixel",
        options={"oversample": 2},
        cost=4.0,
        excludes={
            "own propagator": "--oversample changes the grids that your propagator was made for",
            "holotomography": "--oversample needs more frames of a view than a holotomography has planes",
        },
        only_advised=True,
        guess=lambda far_field, variance: 0.15 if far_field else 0.32,
    )
]


class Pixels(Stage):
    """The sum of each block of count × count intensities."""

    place, linear, keeps_pattern = "pixels", True, True

    def __init__(self, count: int) -> None:
        self._count = count

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        return block_sums(wave, self._count)

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        return g.repeat(self._count, -1).repeat(self._count, -2)

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=1)
