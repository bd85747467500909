"""What a series keeps on disk so that it can go on: each rank writes files of its own, atomically.

SERIES.h5.checkpoint    the shared probe, and the identity of the series; stays after the run
SERIES.h5.parts/N.h5    a result file for each finished angle, until the series file holds every angle
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.own_hdf5 import reading, writing
from bh_solvers.io.result_file import fill_result, load_result
from bh_solvers.ptycho.result import Result

_OURS = re.compile(r"\d+\.h5|\.\d+\.h5\.partial-\w+\.h5")


@dataclass(frozen=True)
class Parts:
    """The folder of finished angles. A part's marks say what it was computed from."""

    folder: Path

    @classmethod
    def beside(cls, output: Path) -> "Parts":
        return cls(output.parent / f"{output.name}.parts")

    def path(self, index: int) -> Path:
        return self.folder / f"{index}.h5"

    def save(self, index: int, result: Result, scan_positions: np.ndarray, marks: dict[str, str]) -> None:
        with writing(self.path(index), "result") as file:
            fill_result(file, result)
            file["scan_positions"] = scan_positions
            file["scan_positions"].attrs.update(marks)

    def marks(self, index: int) -> dict[str, str]:
        """Those that were saved with the part; none if it is absent or damaged."""
        with suppress(InputError), reading(self.path(index), "result") as file:
            return dict(file["scan_positions"].attrs)
        return {}

    def load(self, index: int) -> tuple[Result, np.ndarray]:
        with reading(self.path(index), "result") as file:
            return load_result(self.path(index)), file["scan_positions"][()]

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
