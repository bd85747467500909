"""Pty-Chi's propagation and patch functions as our `Propagator` and `Shifter`."""

import math
from typing import Any

import numpy as np
import torch
from ptychi import image_proc, maths

from bh_ptychi.arrays import as_tensor


class HostPropagator:
    """One of Pty-Chi's propagators over its `gain`, the factor by which it multiplies a wave's norm.

    Its far-field FFT is not normalised, and `propagate_backward` is the inverse rather than the adjoint.
    Without the gain both are unitary, so that a probe is in √counts as the preconditioner expects.
    """

    def __init__(self, propagator: Any, probe: torch.Tensor) -> None:
        self._host = propagator
        plane = probe.new_ones(probe.shape[-2:])
        image = propagator.propagate_forward(plane)
        self.gain = math.sqrt(float(image.abs().square().mean(dtype=torch.float64)))

    def forward(self, waves: Any, out: Any) -> None:
        torch.mul(self._host.propagate_forward(as_tensor(waves)), 1 / self.gain, out=as_tensor(out))

    def adjoint(self, waves: Any, out: Any) -> None:
        torch.mul(self._host.propagate_backward(as_tensor(waves)), self.gain, out=as_tensor(out))


class HostShifter:
    """Pty-Chi's Fourier shift of a window that is `pad` pixels wider than the patch on each side.

    The host is asked for the whole window, because its spectrum gives the exact derivatives by the position.
    The model asks for several orders in a row and never changes an object in place, so the last windows are
    kept. That makes this a shifter for one thread; PyTorch has its own.
    """

    def __init__(self, pad: int) -> None:
        self._pad = pad
        self._kept: dict[str, Any] = {"object": None}

    def forward(self, obj: Any, positions: np.ndarray, out: Any, order: tuple[int, int] = (0, 0)) -> None:
        pad, (h, w), kept = self._pad, out.shape[-2:], self._kept
        if kept["object"] is not obj or kept["key"] != (positions.tobytes(), h, w):
            part, centres = self._around(obj, positions, (h, w))
            windows = image_proc.extract_patches_fourier_shift(
                part, centres, (h + 2 * pad, w + 2 * pad), pad=0
            )
            kept = self._kept = {"object": obj, "key": (positions.tobytes(), h, w), "windows": windows}
        windows = kept["windows"]
        if any(order):
            if "spectra" not in kept:
                kept["spectra"] = maths.fft2_precise(windows)
            windows = maths.ifft2_precise(kept["spectra"] * _derivative(windows, order))
        as_tensor(out).copy_(windows[:, pad : pad + h, pad : pad + w])

    def adjoint(self, patches: Any, positions: np.ndarray, obj: Any, order: tuple[int, int] = (0, 0)) -> None:
        windows = torch.nn.functional.pad(as_tensor(patches), [self._pad] * 4)
        if any(order):
            windows = maths.ifft2_precise(maths.fft2_precise(windows) * _derivative(windows, order).conj())
        part, centres = self._around(obj, positions, patches.shape[-2:])
        part += image_proc.place_patches_fourier_shift(part.new_zeros(part.shape), centres, windows, pad=0)

    def _around(self, obj: Any, positions: np.ndarray, shape: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The object under these patches, and their centres on it. The host copies all that it gets."""
        low = np.clip(np.floor(positions.min(0)) - self._pad - 1, 0, np.subtract(obj.shape, 1)).astype(int)
        high = np.maximum(np.ceil(positions.max(0)) + shape + self._pad + 1, low + 1).astype(int)
        part = as_tensor(obj)[low[0] : high[0], low[1] : high[1]]
        return part, part.real.new_tensor(positions - low + (np.array(shape) - 1) / 2)


def _derivative(windows: torch.Tensor, order: tuple[int, int]) -> torch.Tensor:
    """The factor on a window's spectrum that differentiates it."""
    down, across = (
        (2j * np.pi * np.fft.fftfreq(n)) ** k for n, k in zip(windows.shape[-2:], order, strict=True)
    )
    return windows.new_tensor(down)[:, None] * windows.new_tensor(across)
