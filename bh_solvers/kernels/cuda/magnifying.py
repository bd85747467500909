"""The passes of `kernels.magnifying` on the GPU, each in one kernel that finds its own weights."""

import math
from typing import Any

import cupy
import numpy as np

from bh_solvers.kernels.cuda.launch import BLOCK, RUN, launch, require
from bh_solvers.kernels.magnifying import Line


def read_turned(image: Any, line: Line, out: Any) -> None:
    _launch("read_turned", out.shape[1], image, line, out)


def add_turned(values: Any, line: Line, image: Any) -> None:
    _launch("add_turned", len(image), image, line, values)


def _launch(name: str, frames: int, image: Any, line: Line, values: Any) -> None:
    (rows, columns), points = image.shape, values.shape[1]
    require(np.complex64, (rows, columns), image)
    require(np.complex64, (columns, points), values)
    series = cupy.asarray(np.ascontiguousarray(line.series, np.float32))
    places = np.float64(line.first), np.float64(line.pitch), series, len(series), points
    threads = BLOCK * math.ceil(columns / (BLOCK * RUN))
    launch(name, frames, threads, image, rows, columns, *places, values)
