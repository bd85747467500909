"""What a joint fit is asked to do, with the options that it cannot honour refused."""

import math
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.io.outputs.checkpoint import checkpoint_path
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.model.effects import refuse_excluded
from bh_solvers.model.stages.pixels import wave_grid
from bh_solvers.optimize.directions import RULES
from bh_solvers.quantities import check_count
from bh_solvers.settings import AFTERWARDS, Settings
from bh_solvers.workflows.request import RotationRequest, as_path
from bh_solvers.workflows.series.run import SeriesRequest
from bh_solvers.workflows.tomo.outputs import LARGEST_SIDE, check_tilts, volume_outputs


@dataclass(frozen=True, kw_only=True)
class JointRequest(RotationRequest):
    """start: a `Series` or a `Volume` of these scans, or its file."""

    start: Any = None
    smoothing: float = 1.0
    fix_delta_beta: float | None = None
    deformation: bool = False
    air: Any = None
    roll: float | None = None
    pitch: float | None = None
    size: int | None = None
    rows: int | None = None
    tiff: bool = False
    zarr: bool = False

    def __post_init__(self) -> None:
        settings, ratio = Settings(**self.options), self.fix_delta_beta
        absent = {
            "--uncertainty: it maps the error of a single image": settings.uncertainty,
            "--paper: the published method is for one projection": settings.paper,
            f"--method {settings.method}: choose from {', '.join(RULES)}": settings.method not in RULES,
        }
        refuse_excluded(settings, "joint")
        for option, given in absent.items():
            if given:
                raise InputError(f"joint has no {option}")
        if not (isinstance(self.smoothing, Real) and 0 <= float(self.smoothing) <= 1e6):
            raise InputError(f"--smoothing must be a number from 0 to a million, not {self.smoothing}")
        if ratio is not None and not (isinstance(ratio, Real) and 1e-3 <= float(ratio) < math.inf):
            raise InputError(f"--fix-delta-beta must be a ratio of 0.001 or more, not {ratio}")
        for name in (name for name in ("size", "rows") if getattr(self, name) is not None):
            check_count(getattr(self, name), f"--{name}", 1, LARGEST_SIDE)
        check_tilts(self)
        of_the_start = {
            "--delta-beta": settings.delta_beta is not None,
            "--no-coarse-positions": not settings.coarse_positions,
            "--no-coarse-to-fine": not settings.coarse_to_fine,
            "--no-batches": not settings.batches,
        }
        for option, given in of_the_start.items():
            if given and self.start_file:
                raise InputError(f"{option} shapes the start, which --start replaces: leave one of them out")

    @property
    def start_file(self) -> Path | None:
        if isinstance(self.start, Series | Volume):
            return self.start.path
        return None if self.start is None else as_path(self.start, "start")

    @property
    def written(self) -> dict[Path, str]:
        return volume_outputs(self, ("delta", "beta"))

    @property
    def outputs(self) -> dict[Path, str]:
        checkpoint = {checkpoint_path(self.output): "joint checkpoint"}
        return self.written | checkpoint | self.short_series(None).outputs

    def on_grid(self, scan: Scan) -> Scan:
        """With the voxel for its pixel."""
        return wave_grid(scan, Settings(**self.options))

    def short_series(self, iterations: int | None) -> SeriesRequest:
        """For the start. Its file is named so that no `*.h5` takes it."""
        ratio = self.options.get("delta_beta") or self.fix_delta_beta
        return SeriesRequest(
            output=self.output.parent / f"{self.output.name}.start-series",
            picture=False,
            resume=self.resume,
            probe=self.probe,
            exclude=self.exclude,
            options=self.options
            | {"method": "bh-cg", "iterations": iterations, "delta_beta": ratio}
            | dict.fromkeys(AFTERWARDS, False),
        )
