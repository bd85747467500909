"""The files that a command takes as scans of one object."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bh_solvers.acquisition.joining import joined
from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.table import notes_by_scan
from bh_solvers.errors import InputError
from bh_solvers.io.exclusion import without_frames
from bh_solvers.io.loading import Examined, examine
from bh_solvers.quantities import parse_indices
from bh_solvers.workflows.checked_scan import Checked, checked_scan
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.request import Request


def names_of(paths: Sequence[Path]) -> list[str]:
    """What messages call each: its name, or its whole path where names repeat."""
    names = [path.name for path in paths]
    return names if len(set(names)) == len(names) else [str(path) for path in paths]


def title_of(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more scans"


class ScanFiles:
    """All are opened at once, with the same options, and no large stack is read.

    together: whether they will be joined. Frames to exclude then count on from one file to the next.
    """

    def __init__(self, paths: Sequence[Path], request: Request, *, together: bool = True) -> None:
        self.names, self._paths, self._excluded = names_of(paths), paths, None
        if together and len(paths) > 1:
            geometry = dict(request.geometry)
            self._excluded = geometry.pop("exclude_frames", None)
            request = replace(request, geometry=geometry)
        self._request, self.examined = request, []
        for path in paths:
            with self._naming(path):
                self.examined.append(examine(path, len(paths), **request.geometry))

    @property
    def files(self) -> list[Path]:
        return [file for each in self.examined for file in each.files]

    def joined(self, scans: Sequence[Scan]) -> Scan:
        return without_frames(joined(scans, self.names), parse_indices(self._excluded, "--exclude"))

    def checked(self, job: Job) -> tuple[list[Scan], tuple[str, ...]]:
        """The scans, and warnings. What --auto-geometry corrects in one, it corrects in all."""
        found, request = list[Checked](), self._request
        while len(found) < len(self._paths):
            found.append(self._checked(len(found), request, job))
            if found[-1].geometry != request.geometry:
                request = replace(request, geometry=found[-1].geometry, auto_geometry=False)
                found[:-1] = [self._checked(i, request, job) for i in range(len(found) - 1)]
        return [each.scan for each in found], notes_by_scan(self.names, [each.warnings for each in found])

    def _checked(self, index: int, request: Request, job: Job) -> Checked:
        with self._naming(self._paths[index]):
            return checked_scan(partial(self._examine, index), request, job)

    def _examine(self, index: int, **geometry: Any) -> Examined:
        is_known = geometry == self._request.geometry
        return self.examined[index] if is_known else examine(self._paths[index], len(self._paths), **geometry)

    @contextmanager
    def _naming(self, path: Path) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if len(self._paths) == 1 or path.name in str(error):
                raise
            raise InputError(f"{path}: {error}") from error
