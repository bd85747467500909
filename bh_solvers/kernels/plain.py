"""Every kernel in plain array operations, in any precision. The fast back ends are tested against these.

Shapes: `obj` (H, W); `probes` (frames or 1, modes, h, w); waves (frames, modes, rows, columns).
Results go into `out`. Arrays named `g_…` and the float64 `sums`, one row per frame, are added to.
"""

from typing import Any

import numpy as np
from scipy import fft

from bh_solvers.kernels.device import namespace

TAPS = 8
TINY = 1e-20
"""An intensity that counts as zero. It keeps quotients finite, also in float32."""
POISSON_FLOOR = 1e-2
"""Counts added to both model and data in the Poisson loss, which is then finite at zero of either."""

xp = np
empty = np.empty


def to_host(array: Any) -> np.ndarray:
    return np.asarray(array)


def dot(u: Any, v: Any) -> Any:
    """Re Σ conj(u) v, summed in float64. A scalar on the arrays' device."""
    return (u.conj() * v).real.sum(dtype=np.float64)


def combine(a: float, u: Any, b: float, v: Any, out: Any) -> None:
    """a u + b v. `out` may be either of them."""
    out[...] = a * u + b * v


class LineFilter:
    """A transfer function along one axis, given on the host in FFT order."""

    def __init__(self, transfer: np.ndarray) -> None:
        self.transfer = transfer


def convolve(waves: Any, down: LineFilter, across: LineFilter, out: Any) -> None:
    """Pad each axis with zeros at its end to the filter's length, filter it, and keep its first pixels."""
    rows, columns = (f.transfer.astype(out.dtype) for f in (down, across))
    waves = fft.ifft(fft.fft(waves, len(columns)) * columns)[..., : out.shape[-1]]
    out[...] = fft.ifft(fft.fft(waves, len(rows), axis=-2) * rows[:, None], axis=-2)[..., : out.shape[-2], :]


def fourier(waves: Any, inverse: bool, out: Any) -> None:
    """The orthonormal 2D FFT, with the zero frequency in the corner."""
    out[...] = (fft.ifft2 if inverse else fft.fft2)(waves, norm="ortho")


def check_windows(image_shape: tuple[int, ...], corners: np.ndarray, shape: tuple[int, ...]) -> None:
    # In plain Python, which for a chunk's few corners holds the interpreter's lock far shorter than NumPy.
    axes = zip(corners.T.tolist(), shape, image_shape, strict=True)
    if any(min(firsts) < 0 or max(firsts) + n + TAPS - 1 > size for firsts, n, size in axes):
        raise IndexError(f"a window of {shape} pixels and its taps leave the object of {image_shape}")


def patches(obj: Any, corners: np.ndarray, down: np.ndarray, across: np.ndarray, out: Any) -> None:
    """out[k, y, x] = Σ down[k, i] across[k, j] obj[corners[k] + (y + i, x + j)].

    Corners and taps are on the host.
    """
    h, w = out.shape[-2:]
    check_windows(obj.shape, corners, (h, w))
    for k, (y, x) in enumerate(corners):
        rows: Any = sum(
            float(t) * obj[y + i : y + i + h, x : x + w + TAPS - 1] for i, t in enumerate(down[k])
        )
        out[k] = sum(float(t) * rows[:, j : j + w] for j, t in enumerate(across[k]))


def patches_adjoint(
    stack: Any, corners: np.ndarray, down: np.ndarray, across: np.ndarray, g_obj: Any
) -> None:
    h, w = stack.shape[-2:]
    check_windows(g_obj.shape, corners, (h, w))
    for k, (y, x) in enumerate(corners):
        rows = np.zeros_like(stack, shape=(h, w + TAPS - 1))
        for j, t in enumerate(across[k]):
            rows[:, j : j + w] += float(t) * stack[k]
        for i, t in enumerate(down[k]):
            g_obj[y + i : y + i + h, x : x + w + TAPS - 1] += float(t) * rows


def coarse_shape(shape: tuple[int, ...], factor: int) -> tuple[int, ...]:
    """A coarse grid has a node on every factor-th pixel from the first to beyond the last."""
    return tuple((n - 1) // factor + 2 for n in shape)


def _tents(like: Any, size: int, factor: int) -> Any:
    """Linear interpolation from the nodes, as a (pixels, nodes) matrix."""
    distance = np.arange(size)[:, None] / factor - np.arange(coarse_shape((size,), factor)[0])
    return namespace(like).asarray(np.maximum(1 - abs(distance), 0).astype(like.real.dtype))


def restrict(u: Any, v: Any, factor: int, imaginary: bool, rows: slice, out: Any) -> None:
    """These rows of the local mean of Re or Im conj(u) v: interpolation's adjoint over factor²."""
    down, across = (_tents(u, n, factor) for n in u.shape)
    product = u.conj() * v
    out[rows] = down.T[rows] @ (product.imag if imaginary else product.real) @ across / factor**2


def prolong(g: Any, carrier: Any, scale: Any, phase: Any, factor: int, rows: slice, out: Any) -> None:
    """scale g + i phase carrier, with scale and phase interpolated, for these coarse rows' pixels."""
    down, across = (_tents(g, n, factor) for n in g.shape)
    fine = slice(rows.start * factor, rows.stop * factor)
    out[fine] = (down[fine] @ scale @ across.T) * g[fine] + 1j * (down[fine] @ phase @ across.T) * carrier[
        fine
    ]


def add_windows(window: Any, corners: np.ndarray, out: Any) -> None:
    """Add a real image at each of the corners, which are on the host and keep it inside `out`."""
    for y, x in corners:
        out[y : y + window.shape[0], x : x + window.shape[1]] += window


def descend(obj: Any, g: Any, light: Any, floor: float, length: float) -> float:
    """obj −= length g / (light + floor). Returns Σ light |obj|² as it was before."""
    passed = float((light * (obj.real**2 + obj.imag**2)).sum(dtype=np.float64))
    obj -= g * (length / (light + floor))
    return passed


def _inner(u: Any, u_stray: Any, v: Any, v_stray: Any) -> Any:
    """Per pixel, over the modes. The background's amplitude `stray` counts as one more, real mode."""
    return (u.conj() * v).real.sum(1) + (0 if u_stray is None else u_stray * v_stray)


def _pixels(waves: Any, amplitudes: Any, stray: Any, poisson: bool) -> tuple[Any, Any, Any, Any]:
    """Weight, intensity, and ℓ'/2a and ℓ''/2 of the loss ℓ as a function of the model's amplitude a.

    Gaussian: ℓ = (a − d)². Poisson: ℓ = (I − n − n log(I / n)) / 2, which agrees with it at high counts.
    A negative measured amplitude d marks a pixel of zero weight.
    """
    intensity, weight = _inner(waves, stray, waves, stray), (amplitudes >= 0).astype(amplitudes.dtype)
    if poisson:
        ratio = (amplitudes**2 + POISSON_FLOOR) / (intensity + POISSON_FLOOR)
        radial = (1 - ratio) / 2 + ratio * intensity / (intensity + POISSON_FLOOR)
        return weight, intensity, weight * (1 - ratio) / 2, weight * radial
    return weight, intensity, weight * (1 - amplitudes / np.sqrt(intensity + TINY)), weight


def _curvatures(waves: Any, amplitudes: Any, stray: Any, poisson: bool, exact: bool) -> tuple[Any, Any]:
    """The factors a, b of the Hessian a ⟨u, v⟩ + b ⟨wave, u⟩ ⟨wave, v⟩.

    Unless exact, the tangential curvature is at least zero and the radial one at least Gauss-Newton's.
    """
    weight, intensity, tangential, radial = _pixels(waves, amplitudes, stray, poisson)
    if not exact:
        tangential, radial = np.maximum(tangential, 0), np.maximum(radial, weight)
    return 2 * tangential, (intensity >= TINY) * 2 * (radial - tangential) / np.maximum(intensity, TINY)


def detector_gradient(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, out: Any, g_stray: Any, sums: Any
) -> None:
    """The loss's gradient in the waves. sums: the loss, and the Gaussian loss whatever the noise model."""
    weight, intensity, tangential, _ = _pixels(waves, amplitudes, stray, poisson)
    loss = misfit = (np.sqrt(intensity) - amplitudes) ** 2
    if poisson:
        counts = amplitudes**2 + POISSON_FLOOR
        ratio = (intensity + POISSON_FLOOR) / counts
        loss = counts * (ratio - 1 - np.log(ratio)) / 2
    for column, image in enumerate((loss, misfit)):
        sums[:, column] += (weight * image).sum((1, 2), dtype=np.float64)
    out[...] = 2 * tangential[:, None] * waves
    if stray is not None:
        g_stray += 2 * tangential.sum(0) * stray


def detector_hessian(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, exact: bool,
    u: Any, u_stray: Any, v: Any, v_stray: Any, secant: bool, sums: Any,
) -> None:  # fmt: skip
    """sums: the bilinear Hessian at (u, u), (u, v) and (v, v). With `secant`, waves − v stands for v."""
    a, b = _curvatures(waves, amplitudes, stray, poisson, exact)
    first, second = (u, u_stray), (waves - v if secant else v, v_stray)
    for column, (p, q) in enumerate(((first, first), (first, second), (second, second))):
        form = a * _inner(*p, *q) + b * _inner(waves, stray, *p) * _inner(waves, stray, *q)
        sums[:, column] += form.sum((1, 2), dtype=np.float64)


def detector_operator(
    waves: Any,
    amplitudes: Any,
    stray: Any,
    poisson: bool,
    exact: bool,
    u: Any,
    u_stray: Any,
    out: Any,
    g_stray: Any,
) -> None:
    """The loss's Hessian operator applied to u."""
    a, b = _curvatures(waves, amplitudes, stray, poisson, exact)
    radial = b * _inner(waves, stray, u, u_stray)
    out[...] = a[:, None] * u + radial[:, None] * waves
    if stray is not None:
        g_stray += a.sum(0) * u_stray + radial.sum(0) * stray
