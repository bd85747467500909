"""What `tomo` is asked to do."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any

from bh_solvers.errors import InputError
from bh_solvers.fit.penalised_volume import Constraints
from bh_solvers.io.options import Options, parse_options, with_mask
from bh_solvers.quantities import check_count, parse_bytes, parse_indices, parse_length
from bh_solvers.tomo.engines import ENGINES, WINDOWS
from bh_solvers.tomo.geometry import Tilt
from bh_solvers.workflows.request import as_path
from bh_solvers.workflows.tomo.outputs import LARGEST_SIDE, check_tilts

OF_RADIOGRAPHS = ("dark", "flat", "mask", "entry", "frames_path")
_READING = ("crop", "bin", *OF_RADIOGRAPHS)


@dataclass(frozen=True, kw_only=True)
class VolumeRequest:
    """Each keyword is a flag of `bh-ptycho tomo` too. angles: a table's file, or degrees.

    geometry: those of the keywords of `load` that were given.
    """

    output: Path
    overwrite: bool = False
    angles: Any = None
    air: Any = None
    pixel_size: float | None = None
    axis: float | None = None
    roll: float | None = None
    pitch: float | None = None
    horizontal_axis: bool = False
    exclude: tuple[int, ...] = ()
    remove_rings: bool = False
    fsc: bool = False
    size: int | None = None
    rows: int | None = None
    engine: str = "auto"
    smoothing: float | None = None
    iterations: int | None = None
    positive: bool | None = None
    support: float | str | None = None
    filter: str = "ramp"
    picture: bool = True
    tiff: bool = False
    zarr: bool = False
    projections: Path | None = None
    threads: int | None = None
    memory: int | None = None
    geometry: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> "VolumeRequest":
        given = with_mask(given)
        known = [*(each.name for each in fields(cls) if each.name != "geometry"), *_READING]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"there is no setting {unknown[0]!r}; there are {', '.join(known)}")
        parsers: dict[str, Any] = {
            "output": as_path,
            "projections": as_path,
            "pixel_size": parse_length,
            "memory": parse_bytes,
        }
        for name in (name for name in parsers if given.get(name) is not None):
            given[name] = parsers[name](given[name], "--" + name.replace("_", "-"))
        geometry = {name: value for name in _READING if (value := given.pop(name, None)) is not None}
        with suppress(ValueError, TypeError):  # A radius comes from the command line as text.
            given["support"] = float(given.get("support", ""))
        given["exclude"] = parse_indices(given.get("exclude"), "--exclude")
        return cls(**given, geometry=geometry)

    def __post_init__(self) -> None:
        for name in (
            name for name in ("size", "rows", "threads", "iterations") if getattr(self, name) is not None
        ):
            check_count(getattr(self, name), f"--{name}", 1, LARGEST_SIDE)
        for name, choices in {"engine": ["auto", "iterative", *ENGINES], "filter": list(WINDOWS)}.items():
            if getattr(self, name) not in choices:
                raise InputError(f"--{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if self.pixel_size is not None and self.pixel_size <= 0:
            raise InputError("--pixel-size must be positive")
        check_tilts(self)
        self._check_constraints()
        if self.axis is not None and not (isinstance(self.axis, Real) and math.isfinite(self.axis)):
            raise InputError(f"--axis must be a finite number, not {self.axis!r}")
        parse_options(self.geometry)

    def _check_constraints(self) -> None:
        smoothing, support = self.smoothing, self.support
        if smoothing is not None and not (isinstance(smoothing, Real) and 0 <= float(smoothing) <= 1e6):
            raise InputError(f"--smoothing must be a number from 0 to a million, not {smoothing!r}")
        if support not in (None, "auto", "none") and not (isinstance(support, Real) and float(support) >= 1):
            raise InputError(f"--support must be auto, none or a radius of 1 voxel or more, not {support!r}")
        if self.constraints and self.engine in ENGINES:
            raise InputError(
                f"--{next(iter(self.constraints))} is for --engine iterative, not for {self.engine}"
            )

    @property
    def constraints(self) -> dict[str, Any]:
        """Those of `Constraints` that were given."""
        given = {each.name: getattr(self, each.name) for each in fields(Constraints)}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def is_steep(self) -> bool:
        return Tilt(pitch=self.pitch or 0.0).is_steep

    @property
    def reading(self) -> Options:
        return parse_options(self.geometry)
