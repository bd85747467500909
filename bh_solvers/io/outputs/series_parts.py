"""What a series or a stack keeps on disk so that it can go on: each rank writes its own files, atomically.

SERIES.h5.checkpoint    the shared probe, and the identity of the series; stays after the run
SERIES.h5.parts/N.h5    a result file for each finished angle, until the series file holds every angle
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.angle import Fit
from bh_solvers.fit.loop import flattened, vector_in
from bh_solvers.fit.result import Result
from bh_solvers.fit.verdict import Verdict
from bh_solvers.io.outputs.atomic import remove_leftovers
from bh_solvers.io.outputs.checkpoint import Checkpoint, Identity, load_checkpoint, save_checkpoint
from bh_solvers.io.outputs.hdf5 import reading, strings_in, writing
from bh_solvers.io.outputs.result_file import fill_result, load_result, verdict_in

_OURS = re.compile(r"\d+\.h5|\.\d+\.h5\.partial-\w+\.h5")

Listing = list[tuple[str, float]]
"""Scans by their file's name and their angle."""


class Marks(NamedTuple):
    """What an angle was computed from, and how well. recipe: the probe and the iterations. scan: its hash.

    retried: it has had its second attempt.
    """

    recipe: str
    scan: str
    fit: Fit
    retried: bool = False


def _marks(stored: list) -> Marks:
    return Marks(stored[0], stored[1], Fit(*stored[2]), *stored[3:])


@dataclass(frozen=True, eq=False)
class SeriesCheckpoint:
    """A scan's slot is its place in `scans`, which keeps the order in which they came, and its part's number.

    basis: (slot, hash) of the scans that the probe was fitted to.
    finished: every angle's marks, once the series file holds them all and the parts are gone. An
        angle that was excluded has none.
    instrument: what was fitted with the probe, and is held with it. holds_scale: as in `SharedProbe`.
    """

    probe: np.ndarray
    note: str
    basis: list[tuple[int, str]]
    finished: list[Marks | None]
    scans: Listing = field(default_factory=list)
    instrument: dict[str, np.ndarray] = field(default_factory=dict)
    holds_scale: bool = False

    def save(self, path: Path, identity: Identity) -> None:
        text = np.frombuffer(json.dumps([self.note, self.basis, self.finished]).encode(), np.uint8)
        scans = np.frombuffer(json.dumps(self.scans).encode(), np.uint8)
        remove_leftovers(path)
        state = {
            "probe": self.probe,
            "series": text,
            "scans": scans,
            "holds_scale": np.array(self.holds_scale),
        }
        save_checkpoint(path, Checkpoint(state | flattened({"instrument": self.instrument}), 0), identity)

    @classmethod
    def load(cls, path: Path, identity: Identity) -> "SeriesCheckpoint":
        state = load_checkpoint(path, identity, None).state
        if "series" not in state:
            raise InputError(f"cannot resume: {path} is not the checkpoint of a series. Leave out --resume.")
        note, basis, finished = json.loads(state["series"].tobytes())
        scans = list(map(tuple, json.loads(state["scans"].tobytes()))) if "scans" in state else []
        finished = [marks and _marks(marks) for marks in finished]
        return cls(
            state["probe"],
            note,
            basis,
            finished,
            scans,
            vector_in(state, "instrument"),
            bool(state.get("holds_scale")),
        )

    def has_finished(self, misfits: list[float]) -> bool:
        """Whether these are the last misfits of the scans in `finished`."""
        return bool(misfits) and misfits == [marks.fit.misfit for marks in self.finished if marks]


@dataclass(frozen=True)
class Parts:
    """The folder of finished angles. slots: the number of each angle's part, if that is not its index."""

    folder: Path
    slots: tuple[int, ...] = ()

    @classmethod
    def beside(cls, output: Path) -> "Parts":
        return cls(output.parent / f"{output.name}.parts")

    def path(self, index: int) -> Path:
        return self.folder / f"{self.slots[index] if self.slots else index}.h5"

    def save(self, index: int, result: Result, scan_positions: np.ndarray, marks: Marks) -> None:
        with writing(self.path(index), "result") as file:
            fill_result(file, result)
            file["scan_positions"], file.attrs["series_marks"] = scan_positions, json.dumps(marks)

    def marks(self, index: int) -> Marks | None:
        """None if the part is absent or damaged."""
        with suppress(InputError), reading(self.path(index), "result") as file:
            return _marks(json.loads(file.attrs["series_marks"]))
        return None

    def count(self) -> int:
        """How many angles are finished."""
        return sum(not file.name.startswith(".") for file in self.files())

    def load(self, index: int) -> tuple[Result, np.ndarray]:
        with reading(self.path(index), "result") as file:
            return load_result(self.path(index)), file["scan_positions"][()]

    def verdict(self, index: int) -> Verdict | None:
        with reading(self.path(index), "result") as file:
            return verdict_in(file)

    def other_warnings(self, index: int) -> list[str]:
        """Those that are not its verdict's."""
        with reading(self.path(index), "result") as file:
            verdict = verdict_in(file)
            return [
                text for text in strings_in(file, "warnings") if not (verdict and text in verdict.warnings)
            ]

    def files(self) -> list[Path]:
        """The parts, and the temporary files of writers that were killed."""
        with suppress(OSError):
            return [file for file in self.folder.iterdir() if _OURS.fullmatch(file.name)]
        return []

    def remove(self) -> None:
        """Anything else in the folder stays, and then so does the folder."""
        for file in self.files():
            with suppress(OSError):
                file.unlink()
        with suppress(OSError):
            self.folder.rmdir()
