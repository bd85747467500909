"""A run's state on disk, with the identity of its data and settings so that no other run goes on from it."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.io.outputs.hdf5 import reading, writing
from bh_solvers.parallel.communicator import Alone, Communicator, share
from bh_solvers.settings import AFTERWARDS, EFFECTS, RESOURCES, Settings, flag

Identity = dict[str, Any]
"""What two runs must share to be the same run, as JSON values under names that a user knows."""

_PIXELS_AT_ONCE = 1 << 21


@dataclass(frozen=True, eq=False)
class Checkpoint:
    state: Mapping[str, np.ndarray]
    iteration: int


def checkpoint_path(output: Path) -> Path:
    """Its suffix keeps it out of a `*.h5`."""
    return output.parent / f"{output.name}.checkpoint"


def digest(*arrays: Any) -> str:
    """A hash of the shapes, types and values of arrays, any of which may be None."""
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            array = np.ascontiguousarray(array)
            total.update(f"{array.dtype.str}{array.shape}".encode())
            total.update(array.reshape(-1).view(np.uint8).data)
        total.update(b";")
    return total.hexdigest()


def scan_identity(scan: Scan, comm: Communicator) -> Identity:
    """Reads every frame once, each rank its share. The file's name and date play no part."""
    count, rows, columns = scan.frames.shape
    mine, step = share(count, comm.rank, comm.size), max(1, _PIXELS_AT_ONCE // (rows * columns))
    frames = [
        digest(frame)
        for first in range(mine.start, mine.stop, step)
        for frame in scan.frames[first : min(first + step, mine.stop)]
    ]
    lengths = [length or 0.0 for length in (scan.pixel_size_m, scan.wavelength_m, scan.distance_m)]
    return {
        "frames": digest([frame for part in comm.gather(frames) for frame in part]),
        "geometry": digest(lengths, scan.far_field),
        "positions": digest(scan.positions),
        "mask, flat, dark or probe": digest(scan.mask, scan.flat, scan.dark, scan.probe),
    }


def fingerprint(scan: Scan) -> str:
    """A hash of the frames and all else that a scan holds."""
    return digest(list(scan_identity(scan, Alone()).values()))


def settings_identity(settings: Settings) -> Identity:
    """All that shapes the course of a run; how far it goes and on what hardware do not."""
    return {
        flag(name): value
        for name, value in asdict(settings).items()
        if name not in (*RESOURCES, *AFTERWARDS, "iterations")
    }


_UNSAID = {flag(name): getattr(Settings, name) for name in EFFECTS} | {"--deformation": False}
"""An effect that a checkpoint does not name is newer than it, and was off."""


def save_checkpoint(path: Path, checkpoint: Checkpoint, identity: Identity) -> None:
    with writing(path, "checkpoint") as file:
        file.attrs.update(iteration=checkpoint.iteration, identity=json.dumps(identity))
        # Numbered, since a name may hold a slash; summed, since a damaged state would run on unnoticed.
        for index, (name, array) in enumerate(checkpoint.state.items()):
            array = np.asarray(array, order="C")  # once, for the file and for the sum
            file.create_dataset(str(index), data=array).attrs.update(name=name, digest=digest(array))


def stored_identity(path: Path) -> Identity:
    """Empty if there is no readable checkpoint."""
    with suppress(InputError), reading(path, "checkpoint") as file:
        return json.loads(file.attrs["identity"])
    return {}


def load_checkpoint(path: Path, identity: Identity, iterations: int | None) -> Checkpoint:
    """Refuses the checkpoint of another run, and one that is already beyond `iterations`."""
    with reading(path, "checkpoint") as file:
        _check_same(path, json.loads(file.attrs["identity"]), identity)
        iteration = int(file.attrs["iteration"])
        if iterations is not None and iteration > iterations:
            raise InputError(
                f"cannot resume: {path} is at iteration {iteration}, beyond --iterations {iterations}. "
                "Ask for more, or leave out --resume to start afresh."
            )
        state = {}
        for dataset in file.values():
            array = state[dataset.attrs["name"]] = np.asarray(dataset[()])
            if digest(array) != dataset.attrs["digest"]:
                raise ValueError("a checksum fails. Leave out --resume to start afresh.")
        return Checkpoint(state, iteration)


def _check_same(path: Path, stored: Identity, identity: Identity) -> None:
    differences = [
        f"{name} was {_shown((_UNSAID | stored)[name])} and is now {_shown(value)}"
        if name.startswith("--")
        else f"other {name}"
        for name, value in identity.items()
        if (_UNSAID | stored).get(name, value) != value
    ]
    if differences:
        raise InputError(
            f"cannot resume: {path} is the checkpoint of other data or settings ({'; '.join(differences)}). "
            "Repeat the first command, or leave out --resume to start afresh."
        )


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return "unset" if value is None else str(value)
