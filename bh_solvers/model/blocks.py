"""The unknowns as one vector of named blocks, and its algebra.

The stages declare the blocks. A direction leaves out those that stay fixed.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from bh_solvers.kernels.device import is_on_gpu
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.parallel.threads import Team

Blocks = dict[str, Any]

_WORTH_THREADS = 1 << 17  # elements


class Algebra:
    """Inner products and sums of block vectors. Each rank holds its own part of the `local` blocks."""

    def __init__(self, kernels: Any, team: Team, comm: Communicator, local: Collection[str] = ()) -> None:
        self.kernels, self.team, self.comm, self.local = kernels, team, comm, local

    def with_local(self, names: Iterable[str]) -> "Algebra":
        return Algebra(self.kernels, self.team, self.comm, {*self.local, *names})

    def dot(self, u: Blocks, v: Blocks) -> float:
        # Rank 0 alone counts what all hold, so every rank gets the same bits and takes the same branches.
        names = [n for n in sorted(u) if n in v and (n in self.local or self.comm.rank == 0)]
        on_host = sum(float((u[n] * v[n]).sum()) for n in names if _is_table(u[n]))
        on_device = sum(sum(self._banded(self.kernels.dot, u[n], v[n])) for n in names if not _is_table(u[n]))
        return float(self.comm.sum(np.array([on_host + float(on_device)]))[0])

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        found = {}
        for name in sorted(u | v):
            if name not in v and a == 1:
                found[name] = u[name]
            elif name not in v or name not in u:
                found[name] = a * u[name] if name in u else b * v[name]
            elif _is_table(u[name]):
                found[name] = a * u[name] + b * v[name]
            else:
                found[name] = self.kernels.empty(u[name].shape, u[name].dtype)
                self.combine_into(found[name], a, u[name], b, v[name])
        return found

    def combine_into(self, out: Any, a: float, u: Any, b: float, v: Any) -> None:
        self._banded(lambda p, q, r: self.kernels.combine(a, p, b, q, r), u, v, out)

    def in_bands(self, pixels: int, count: int, job: Callable[[slice], Any]) -> list[Any]:
        """job(band) for bands that make up range(count), one per thread if so many pixels are worth it."""
        if pixels < _WORTH_THREADS:
            return [job(slice(0, count))]
        return self.team.run(lambda member: job(share(count, member, self.team.size)))

    def _banded(self, function: Any, *arrays: Any) -> list[Any]:
        size, flat = arrays[0].size, [a.reshape(-1) for a in arrays]
        return self.in_bands(size, size, lambda band: function(*(a[band] for a in flat)))


def _is_table(block: Any) -> bool:
    """Tables stay on the host, whatever the kernels' device."""
    return block.dtype == np.float64 and not is_on_gpu(block)
