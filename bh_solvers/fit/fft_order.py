"""Far-field frames with the zero frequency in the corner, where the propagator leaves it."""

from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.scan import Frames
from bh_solvers.acquisition.store import Store


class _Rolled:
    """Frames that are rolled when they are read: to the middle, or back to the corner."""

    def __init__(self, frames: Frames, *, to_middle: bool) -> None:
        self.shape, self.frames, self.to_middle = frames.shape, frames, to_middle

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        rolled = _rolled(self.frames[frames], self.to_middle)
        rolled.flags.writeable = not self.to_middle  # A change to this copy would never reach the model.
        return rolled


def _rolled(frames: np.ndarray, to_middle: bool) -> np.ndarray:
    """`fftshift` or `ifftshift` of the last two axes, which take twice as long over a small frame."""
    (h, w), out = frames.shape[-2:], np.empty_like(frames)
    y, x = (h // 2, w // 2) if to_middle else (h - h // 2, w - w // 2)
    out[..., y:, x:], out[..., y:, :x] = frames[..., : h - y, : w - x], frames[..., : h - y, w - x :]
    out[..., :y, x:], out[..., :y, :x] = frames[..., h - y :, : w - x], frames[..., h - y :, w - x :]
    return out


def held_in_fft_order(store: Store) -> Store:
    """Roll the frames in memory once, and not on every sweep. The new store reads as the old one did."""
    held = store.amplitudes
    if not isinstance(held, np.ndarray):
        return store
    for frame in held:
        frame[...] = _rolled(frame, to_middle=False)
    return replace(store, amplitudes=_Rolled(held, to_middle=True))  # type: ignore[arg-type]


def in_fft_order(frames: Frames) -> Frames:
    return frames.frames if isinstance(frames, _Rolled) else _Rolled(frames, to_middle=False)
