"""Opening an output of any kind."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.hdf5 import reading, writer_of
from bh_solvers.io.outputs.resolution_file import load_resolution
from bh_solvers.io.outputs.result_file import load_result
from bh_solvers.io.outputs.series_file import load_series
from bh_solvers.io.outputs.stack_file import load_stack
from bh_solvers.io.outputs.volume_file import load_volume
from bh_solvers.report.description import (
    Rows,
    resolution_rows,
    result_rows,
    series_rows,
    stack_rows,
    volume_rows,
)


class Kind(NamedTuple):
    load: Callable[[Path], Any]
    rows: Callable[[Any], Rows]


KINDS = {
    "result": Kind(load_result, result_rows),
    "series": Kind(load_series, series_rows),
    "stack": Kind(load_stack, stack_rows),
    "volume": Kind(load_volume, volume_rows),
    "ring correlation": Kind(load_resolution, resolution_rows),
}


def kind_of(path: Path) -> str | None:
    """A key of KINDS, or None for a file that is no output of ours."""
    return next((kind for kind in KINDS if writer_of(path, kind)), None)


@contextmanager
def opened_output(path: Path) -> Iterator[Any]:
    """Whatever the block finds damaged in the file is an InputError."""
    if (kind := kind_of(path)) is None:
        raise InputError(f"{path} {'is not an output of bh-ptycho' if path.exists() else 'does not exist'}")
    with reading(path, kind), ExitStack() as closing:
        item = KINDS[kind].load(path)
        yield closing.enter_context(item) if hasattr(item, "close") else item
