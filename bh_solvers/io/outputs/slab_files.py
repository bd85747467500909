"""The part of a checkpoint that is too large for one rank: each writes its own rows, and any may read them.

CHECKPOINT.slabs/TAG-FIRST-LAST.h5    the rows FIRST to LAST of each array's last axis

The checkpoint itself names the tag, and is written last. Until then the earlier tag's files stay whole.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import make_folder
from bh_solvers.io.outputs.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from bh_solvers.parallel.devices import on_host

_ROWS = 32  # in one file, which is read whole
_WHOLE = re.compile(r"([0-9a-f]+)-(\d+)-(\d+)\.h5")
_OURS = re.compile(rf"{_WHOLE.pattern}|\.{_WHOLE.pattern}\.partial-\w+\.h5")


@dataclass(frozen=True)
class SlabFiles:
    folder: Path

    @classmethod
    def beside(cls, checkpoint: Path) -> "SlabFiles":
        return cls(checkpoint.parent / f"{checkpoint.name}.slabs")

    def save(self, tag: str, rows: range, arrays: Mapping[str, np.ndarray]) -> None:
        make_folder(self.folder)
        for first in range(0, len(rows), _ROWS):
            part, piece = rows[first : first + _ROWS], np.s_[..., first : first + _ROWS]
            state = {name: on_host(array[piece]) for name, array in arrays.items()}
            save_checkpoint(self.folder / f"{tag}-{part.start}-{part.stop}.h5", Checkpoint(state, 0), {})

    def load(self, tag: str, rows: range) -> dict[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        missing = set(rows)
        for match in filter(None, (_WHOLE.fullmatch(file.name) for file in self.files())):
            first, last = max(int(match[2]), rows.start), min(int(match[3]), rows.stop)
            if match[1] == tag and first < last:
                missing -= set(range(first, last))
                for name, piece in load_checkpoint(self.folder / match[0], {}, None).state.items():
                    if name not in arrays:
                        arrays[name] = np.empty((*piece.shape[:-1], len(rows)), piece.dtype)
                    wanted = piece[..., first - int(match[2]) : last - int(match[2])]
                    arrays[name][..., first - rows.start : last - rows.start] = wanted
        if missing:
            raise InputError(
                f"cannot resume: {self.folder} lacks row {min(missing)} of the volume. "
                "Leave out --resume to start afresh."
            )
        return arrays

    def holds(self, tag: str, rows: int) -> bool:
        """Whether all ranks have written theirs."""
        return self.rows(tag) == rows

    def rows(self, tag: str) -> int:
        matches = filter(None, (_WHOLE.fullmatch(file.name) for file in self.files()))
        return sum(int(match[3]) - int(match[2]) for match in matches if match[1] == tag)

    def files(self) -> list[Path]:
        """With the temporary files of writers that were killed."""
        with suppress(OSError):
            return [file for file in self.folder.iterdir() if _OURS.fullmatch(file.name)]
        return []

    def remove(self, tag: str, *, others: bool) -> None:
        """The files of this tag, or those of all `others`."""
        for file in self.files():
            if file.name.startswith(f"{tag}-") != others:
                with suppress(OSError):
                    file.unlink()
