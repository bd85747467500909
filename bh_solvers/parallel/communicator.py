"""Sums and gathers over ranks. One process is a communicator of size one."""

from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Communicator(Protocol):
    """Every rank makes the same calls in the same order."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def sum(self, array: Any) -> Any:
        """The sum over ranks, the same bits on each, on the device of `array`, which it may overwrite."""

    def gather(self, item: T) -> list[T]:
        """Every rank's item, in the order of the ranks, on every rank."""


class Alone:
    """The communicator of a single process."""

    rank = 0
    size = 1

    def sum(self, array: Any) -> Any:
        return array

    def gather(self, item: T) -> list[T]:
        return [item]


def share(count: int, part: int, parts: int) -> slice:
    """The part-th of `parts` consecutive, nearly equal runs of range(count)."""
    return slice(count * part // parts, count * (part + 1) // parts)
