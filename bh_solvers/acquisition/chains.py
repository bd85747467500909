"""Stacks of frames that are made of others. No frame is read until it is asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


class Chained:
    """Stacks end to end. convert: what gives the frames of each one type."""

    def __init__(self, stacks: Sequence[Any], convert: Callable[[Any], np.ndarray] = np.asarray) -> None:
        self._stacks, self._convert = stacks, convert
        self._firsts = np.cumsum([0, *(stack.shape[0] for stack in stacks)])
        self.shape = (int(self._firsts[-1]), *stacks[0].shape[1:])

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        wanted = np.arange(*frames.indices(self.shape[0]))
        stacks = np.searchsorted(self._firsts, wanted, "right") - 1
        parts = [
            Chosen(self._stacks[i], wanted[stacks == i] - self._firsts[i]) for i in dict.fromkeys(stacks)
        ]
        return _joined([self._convert(part[:]) for part in parts] or [self._convert(self._stacks[0][:0])])


class Chosen:
    """The frames of a stack that have these numbers."""

    def __init__(self, stack: Any, numbers: np.ndarray) -> None:
        self._stack, self._numbers, self.shape = stack, numbers, (len(numbers), *stack.shape[1:])

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        wanted = self._numbers[frames]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1) if len(wanted) else []
        return _joined([self._stack[int(run[0]) : int(run[-1]) + 1] for run in runs] or [self._stack[:0]])


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
