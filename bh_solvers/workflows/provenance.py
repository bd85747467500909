"""From a request and its inputs to the record of them that an output keeps."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, asdict, fields
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.io.outputs.checkpoint import fingerprint
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.provenance import NOT_TYPED, Measurement, Provenance, as_typed
from bh_solvers.settings import Settings


def provenance_of(
    command: str,
    inputs: Sequence[Any],
    request: Any,
    files: Iterable[Path],
    comm: Communicator,
    more: Mapping[str, Any] | None = None,
    *,
    scan: Scan | None = None,
    pitches: np.ndarray | None = None,
) -> Provenance:
    """Every rank must call it, and hashes its share.

    inputs: paths or `Scan`s. request: the workflow's dataclass. files: all that it reads besides.
    more: options that the request does not hold.
    scan: a typical one; by default the first input, if that is a `Scan`. pitches: see `Measurement`.
    """
    scan = scan or next((item for item in inputs if isinstance(item, Scan)), None)
    options, given = _options_of(request)
    arguments, files, scans = [], list(files), {}
    origins = [getattr(item, "origin", None) for item in inputs]
    # One command line reads all its inputs alike.
    alike = len({origin and repr(origin.geometry) for origin in origins}) == 1
    for number, (item, origin) in enumerate(zip(inputs, origins, strict=True)):
        if origin and alike:
            given |= origin.geometry
            arguments.append(str(origin.path))
            files += origin.files
        elif isinstance(item, Scan):
            arguments.append(NOT_TYPED)
            scans[f"scan {number}"] = item
        else:
            arguments.append(os.path.abspath(item))  # noqa: PTH100 (Path.absolute keeps "..")
    given = as_typed(given | dict(more or {}))
    given = {name: value for name, value in given.items() if value is not None}
    named: dict[str, Any] = {os.path.abspath(file): file for file in files if file.is_file()}  # noqa: PTH100
    own = list((named | scans).items())[comm.rank :: comm.size]
    hashes = {
        name: found for part in comm.gather({n: _hash(x) for n, x in own}) for name, found in part.items()
    }
    return Provenance(
        command=command,
        arguments=arguments,
        options=as_typed(options) | given,
        given=list(given),
        inputs={name: hashes[name] for name in named | scans},
        measurement=_measurement_of(scan, pitches) if scan else None,
    )


def _measurement_of(scan: Scan, pitches: np.ndarray | None) -> Measurement:
    count, *shape = map(int, scan.frames.shape)
    return Measurement(
        frames=count,
        detector_shape=shape,
        far_field=scan.far_field,
        wavelength_m=scan.wavelength_m,
        distance_m=scan.distance_m,
        pixel_size_m=scan.pixel_size_m,
        magnification=float(scan.magnification),
        pitches=None if pitches is None else np.asarray(pitches, float).tolist(),
    )


def _options_of(request: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Every option, and those that were given."""
    options: dict[str, Any] = {}
    given: dict[str, Any] = {}
    for each in fields(request):
        value = getattr(request, each.name)
        if each.name in ("geometry", "options"):
            options = (asdict(Settings()) if each.name == "options" else {}) | options
            given |= value
            continue
        options[each.name] = value
        if each.default is MISSING or as_typed({each.name: value}) != as_typed({each.name: each.default}):
            given[each.name] = value
    return options, given


def _hash(item: Path | Scan) -> str:
    """Empty for what cannot be read: whatever needs it says so."""
    with suppress(Exception):
        if isinstance(item, Scan):
            return fingerprint(item)
        status = item.stat()
        return _file_hash(
            item.resolve(), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        )
    return ""


@lru_cache(1 << 16)
def _file_hash(path: Path, *state: int) -> str:
    """A series that is watched asks again after each new scan."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
