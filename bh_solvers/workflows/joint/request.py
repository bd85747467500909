"""What `bh-ptycho joint` is asked to do, with the options that it cannot honour refused."""

import math
from dataclasses import dataclass
from pathlib import Path

from bh_solvers.errors import InputError
from bh_solvers.optimize.directions import RULES
from bh_solvers.settings import Settings
from bh_solvers.workflows.tomo.run import beside


@dataclass(frozen=True, kw_only=True)
class Request:
    """The command's options, but those that say how to read the scans."""

    output: Path
    check_geometry: bool
    auto_geometry: bool
    settings: Settings
    probe: Path | None
    resume: bool
    checkpoint_every: float
    start: Path | None
    smoothing: float
    fix_delta_beta: float | None
    size: int | None
    rows: int | None
    tiff: bool
    picture: bool

    def __post_init__(self) -> None:
        settings = self.settings
        absent = {
            "--device cuda: its projector runs on CPUs only": settings.device != "cpu",
            "--paper: the published method is for one projection": settings.paper,
            f"--method {settings.method}: choose from {', '.join(RULES)}": settings.method not in RULES,
        }
        for option, given in absent.items():
            if given:
                raise InputError(f"joint has no {option}")
        if not 0 <= self.smoothing <= 1e6:
            raise InputError(f"--smoothing must be a number from 0 to a million, not {self.smoothing}")
        if self.fix_delta_beta is not None and not 1e-3 <= self.fix_delta_beta < math.inf:
            raise InputError(f"--fix-delta-beta must be a ratio of 0.001 or more, not {self.fix_delta_beta}")
        of_the_start = {
            "--delta-beta": settings.delta_beta is not None,
            "--no-coarse-positions": not settings.coarse_positions,
            "--no-coarse-to-fine": not settings.coarse_to_fine,
            "--no-batches": not settings.batches,
        }
        for option, given in of_the_start.items():
            if given and self.start:
                raise InputError(f"{option} shapes the start, which --start replaces: leave one of them out")

    @property
    def tiffs(self) -> dict[str, Path]:
        return {name: beside(self.output, f"_{name}.tif") for name in ("delta", "beta") if self.tiff}

    @property
    def pictures(self) -> list[Path]:
        return [beside(self.output, ".png")] * self.picture

    @property
    def outputs(self) -> list[Path]:
        return [self.output, *self.pictures, *self.tiffs.values()]

    @property
    def first_series(self) -> Path:
        """The start's own files are named so that no `*.h5` takes them."""
        return self.output.parent / f"{self.output.name}.start-series"

    @property
    def first_volume(self) -> Path:
        return self.output.parent / f"{self.output.name}.start-volume"
