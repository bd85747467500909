"""Separable filters whose taps along each axis depend on one number, such as a blur's width or a shift.

Images are (frames or 1, modes, rows, columns), on any one device. They are real, or complex if they are zero
beyond their edge. `cpu.filtering` and `cuda.filtering` are the fast twins of the code here.
"""

from functools import lru_cache
from importlib import import_module
from typing import Any, Literal

import numpy as np

from bh_solvers.kernels.cpu import filtering as fast
from bh_solvers.kernels.device import is_on_gpu, namespace, runs_cuda_sources
from bh_solvers.kernels.plain import TINY

Edge = Literal["mirror", "wrap", "zero"]
"""What lies beyond an image. With "mirror", the taps must be symmetric about the pixel."""


class Filters:
    """Frame k has the filter k modulo their number. Each method is for a slice of the frames.

    taps: (filters, axis, order, tap), for each axis the weights and their derivatives by its number.
    firsts: (filters, axis), how far from a pixel its first tap lies.
    moves, where a method takes them: (filters, axis), a change of the numbers, or None.
    """

    def __init__(self, taps: np.ndarray, firsts: np.ndarray, edge: Edge) -> None:
        self.taps, self._firsts, self._edge = taps, np.ascontiguousarray(firsts, np.int64), edge
        self._single = np.ascontiguousarray(taps[:, :, [0, min(1, taps.shape[2] - 1)]], np.float32)
        ends = -int(firsts.min(initial=0)), int((firsts + taps.shape[3] - 1).max(initial=0))
        self._rim = max(ends) + fast.BAND - 1
        self._transposed: Filters | None = None

    @classmethod
    def centred(cls, taps: np.ndarray, edge: Edge) -> "Filters":
        return cls(taps, np.full((len(taps), 2), -(taps.shape[3] // 2)), edge)

    @property
    def transposed(self) -> "Filters":
        if self._transposed is None:
            self._transposed = Filters(
                self.taps[..., ::-1], 1 - self.taps.shape[3] - self._firsts, self._edge
            )
        return self._transposed

    def __call__(self, images: Any) -> Any:
        """A new array, for images of any number of axes and the first filter."""
        xp = namespace(images)
        stack = xp.ascontiguousarray(images).reshape(1, -1, *images.shape[-2:])
        return self.apply(slice(0, 1), stack, xp.empty_like(stack)).reshape(images.shape)

    def apply(self, frames: slice, images: Any, out: Any, *, add: bool = False) -> Any:
        """If `out` is one image for several frames, their sum is added to it."""
        return self.tangent(frames, images, images, None, out, add=add)

    def tangent(
        self, frames: slice, images: Any, d_images: Any, moves: Any, out: Any, *, add: bool = False
    ) -> Any:
        """The derivative of `apply` along d_images and `moves`."""
        if _is_fast_for(images, d_images, out):
            fast.filter_into(self._tables(out), frames, d_images, images, moves, add, out)
            return out
        if (
            out.shape[3] < fast.WIDE
            and self._edge == "mirror"
            and out.dtype == np.float32
            and not is_on_gpu(out)
        ):
            found = self._widened_tangent(frames, images, d_images, moves)
        else:
            found = self._plain_tangent(frames, images, d_images, moves)
        if add:
            out += found if len(out) == len(found) else found.sum(0)
        else:
            out[...] = found
        return out

    def add_slopes(self, frames: slice, images: Any, g: Any, sums: Any, *, of_roots: bool = False) -> None:
        """For each axis, add ⟨slope, g⟩ and then ‖slope‖², with the result's derivative by the number.

        sums: (frames, 2, groups, axis) float64. Frame k adds to the group k modulo their number.
        of_roots: the norm is that of the slope of the result's square root.
        """
        if _is_fast_for(images, g):
            fast.add_slopes(self._tables(g), frames.start, images, g, of_roots, sums)
            return
        half = [self._along(frames, images, 0, order) for order in (0, 1)]
        weight = 0.25 / (abs(self._along(frames, half[0], 1, 0)) + TINY) if of_roots else 1.0
        for axis in (0, 1):
            slope, groups = self._along(frames, half[1 - axis], 1, axis), sums.shape[2]
            for row, other in enumerate((g, weight * slope)):
                found = (slope.conj() * other).real.sum((1, 2, 3), dtype=np.float64)
                for k in range(min(groups, len(g))):
                    sums[k::groups, row, (frames.start + k) % groups, axis] += found[k::groups]

    def add_second_order_term(
        self, frames: slice, images: Any, d_images: Any, moves: Any, g: Any, sums: Any, out: Any
    ) -> None:
        """Add the derivatives along d_images and `moves` of ⟨slope, g⟩ to `sums`, and of Fᵀg to `out`."""
        xp = namespace(g)
        if moves is not None:
            self.transposed.tangent(frames, g, xp.zeros_like(g), moves, out, add=True)
        if sums is None:
            return
        found = xp.zeros((3, *sums.shape))
        self.add_slopes(frames, d_images, g, found[2])
        for axis in () if moves is None else (0, 1):
            taps = np.stack([self.taps[:, each, int(each == axis) :][:, :2] for each in (0, 1)], 1)
            Filters(taps, self._firsts, self._edge).add_slopes(frames, images, g, found[axis])
            found[axis] *= self._of_frames(frames, moves, axis, found)
        sums[:, 0] += found[:, :, 0].sum(0)

    def _plain_tangent(self, frames: slice, images: Any, d_images: Any, moves: Any) -> Any:
        half = self._along(frames, d_images, 0, 0)
        if moves is None:
            return self._along(frames, half, 1, 0)
        half += self._of_frames(frames, moves, 0, half) * self._along(frames, images, 0, 1)
        slopes = self._along(frames, self._along(frames, images, 0, 0), 1, 1)
        return self._along(frames, half, 1, 0) + self._of_frames(frames, moves, 1, half) * slopes

    def _widened_tangent(self, frames: slice, images: Any, d_images: Any, moves: Any) -> Any:
        """With enough of their mirror images beside them, narrow images suit the fast kernel."""
        width = images.shape[3]
        rim = (fast.WIDE - 1) // width * width
        wide = [x.take(_places((width,), rim, "mirror")[0][rim:], 3) for x in (images, d_images)]
        out = np.empty((frames.stop - frames.start, *wide[0].shape[1:]), np.float32)
        fast.filter_into(self._tables(out), frames, wide[1], wide[0], moves, False, out)
        return out[..., :width]

    def _tables(self, like: Any) -> tuple[Any, ...]:
        return self._single, self._firsts, *_places(like.shape[2:], self._rim, self._edge), self._rim

    def _own(self, frames: slice) -> np.ndarray:
        return np.arange(frames.start, frames.stop) % len(self.taps)

    def _of_frames(self, frames: slice, moves: Any, axis: int, like: Any) -> Any:
        xp = namespace(like)
        return xp.asarray(moves)[xp.asarray(self._own(frames)), axis].astype(like.real.dtype)[
            :, None, None, None
        ]

    def _along(self, frames: slice, images: Any, axis: int, order: int) -> Any:
        """A new array, filtered along one axis with the taps' derivative of that order."""
        xp, own, size = namespace(images), self._own(frames), images.shape[2 + axis]
        taps, firsts = self.taps[own, axis, order], self._firsts[own, axis] + self._rim
        places = _places(images.shape[2:], self._rim, self._edge)[axis]
        out = xp.empty((len(own), *images.shape[1:]), images.dtype)
        if images.dtype.char in "fF" and runs_cuda_sources(images):
            import_module("bh_solvers.kernels.cuda.filtering").along(images, axis, taps, firsts, places, out)
            return out
        lines = images.swapaxes(1, 2 + axis)
        padded = xp.concatenate([lines, xp.zeros_like(lines[:, :1])], 1)[:, xp.asarray(places)]
        for k, first in enumerate(firsts.tolist()):
            under = padded[k % len(padded), first:]
            out[k].swapaxes(0, 1 + axis)[...] = sum(
                tap * under[i : i + size] for i, tap in enumerate(taps[k].tolist())
            )
        return out


def _is_fast_for(first: Any, *others: Any) -> bool:
    if is_on_gpu(first) or first.dtype.char not in "fF" or first.shape[3] * first.itemsize < 4 * fast.WIDE:
        return False
    return all(stack.dtype == first.dtype and stack.flags.c_contiguous for stack in (first, *others))


@lru_cache(64)
def _places(shape: tuple[int, ...], rim: int, edge: Edge) -> tuple[np.ndarray, ...]:
    """For each axis, the source of each place of an image with such a rim around it, or −1 for a zero."""
    found = (np.arange(size) for size in shape)
    if edge == "zero":
        return tuple(np.pad(each, rim, constant_values=-1) for each in found)
    return tuple(np.pad(each, rim, "wrap" if edge == "wrap" else "symmetric") for each in found)
