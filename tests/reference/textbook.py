"""The method exactly as the paper states it, in plain NumPy/SciPy and untuned.

It is the oracle for derivatives (use complex128) and the baseline for speed
(use complex64). Nothing here is meant as a model for the product's structure.

Conventions
    A point x is a tuple (obj, probe, pos).
    pos[k] = (row, column), in object pixels, of the probe grid's first pixel.
    The detector is the central crop of the probe grid.
    Fresnel transfer function: exp(-i pi fresnel f^2), f in cycles per pixel,
    fresnel = wavelength * distance / pixel^2.
"""

import time

import numpy as np
from scipy import fft

MARGIN = 8  # pixels around each patch, to absorb the Fourier shift's wrap-around


def dot(u, v):
    """Real inner product of two points."""
    return sum(float((a.conj() * b).real.sum(dtype=np.float64)) for a, b in zip(u, v, strict=False))


def axpy(a, u, v):
    return tuple(a * p + q for p, q in zip(u, v, strict=False))


class Model:
    """f(x) = sum w (|D(probe * S_pos obj)| - amplitude)^2 and its derivatives."""

    def __init__(self, amplitude, probe_size, fresnel, pos, weight=1.0, dtype=np.complex64):
        self.d, self.w, self.m, self.dtype = amplitude, weight, probe_size, dtype
        self.real = np.zeros(0, dtype).real.dtype
        self.corner = np.floor(pos).astype(int)  # fixed; the shift carries the rest
        f = fft.fftfreq(2 * probe_size)
        self.kernel = np.exp(-1j * np.pi * fresnel * (f[:, None] ** 2 + f**2)).astype(dtype)
        self.size = probe_size + 2 * MARGIN
        xi = fft.fftfreq(self.size).astype(self.real)
        self.xi = (xi[:, None], xi[None, :])

    def _convolve(self, wave, kernel, out_size):
        big = 2 * self.m
        pad = (big - wave.shape[-1]) // 2
        wave = np.pad(wave, ((0, 0), (pad, pad), (pad, pad)))
        wave = fft.ifft2(fft.fft2(wave) * kernel)
        lo = (big - out_size) // 2
        return wave[:, lo : lo + out_size, lo : lo + out_size]

    def propagate(self, wave):
        return self._convolve(wave, self.kernel, self.d.shape[-1])

    def backpropagate(self, wave):
        return self._convolve(wave, self.kernel.conj(), self.m)

    def _windows(self):
        return [np.s_[y : y + self.size, x : x + self.size] for y, x in self.corner - MARGIN]

    def _slope(self, dpos):
        """2 pi i <dpos, xi>: the derivative of a shift, in Fourier space."""
        dpos = dpos.astype(self.real)[:, :, None, None]
        return (dpos[:, 0] * self.xi[0] + dpos[:, 1] * self.xi[1]) * self.dtype(2j * np.pi)

    def _ramp(self, pos):
        r = (pos - self.corner)[:, :, None, None]
        rows, cols = (np.exp(2j * np.pi * r[:, i] * self.xi[i]).astype(self.dtype) for i in (0, 1))
        return rows * cols

    def _spectra(self, obj, pos):
        return fft.fft2(np.stack([obj[w] for w in self._windows()])) * self._ramp(pos)

    def _patches(self, spectra):
        return fft.ifft2(spectra)[:, MARGIN:-MARGIN, MARGIN:-MARGIN]

    def shift(self, obj, pos):
        return self._patches(self._spectra(obj, pos))

    def shift_adjoint(self, patches, pos, shape):
        patches = np.pad(patches, ((0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)))
        patches = fft.ifft2(fft.fft2(patches) * self._ramp(pos).conj())
        obj = np.zeros(shape, self.dtype)
        for window, patch in zip(self._windows(), patches, strict=False):
            obj[window] += patch
        return obj

    def at(self, x, positions=False):
        return Expansion(self, x, positions)


class Expansion:
    """Value, gradient and bilinear Hessian at one point."""

    def __init__(self, model, x, positions):
        self.model, self.x, self.positions = model, x, positions
        obj, probe, pos = x
        self.spectra = model._spectra(obj, pos)
        self.b = model._patches(self.spectra)
        wave = model.propagate(probe * self.b)
        modulus = np.abs(wave) + np.finfo(model.real).eps
        self.value = float((model.w * (modulus - model.d) ** 2).sum(dtype=np.float64))
        self.unit, self.ratio = wave / modulus, model.d / modulus
        self.phi = model.backpropagate(2 * model.w * (wave - model.d * self.unit))

    def gradient(self):
        m, (obj, probe, pos) = self.model, self.x
        lit = probe.conj() * self.phi
        dpos = np.zeros_like(pos)
        if self.positions:
            for axis in (0, 1):
                db = m._patches(self.spectra * m.xi[axis] * m.dtype(2j * np.pi))
                dpos[:, axis] = (lit.conj() * db).real.sum(axis=(1, 2), dtype=np.float64)
        return m.shift_adjoint(lit, pos, obj.shape), (self.b.conj() * self.phi).sum(0), dpos

    def tangent(self, u):
        """What the bilinear Hessian needs of direction u."""
        m, (_, probe, pos) = self.model, self.x
        spectra = m._spectra(u[0], pos)
        slope = m._slope(u[2]) if self.positions else None
        db = m._patches(spectra + slope * self.spectra if self.positions else spectra)
        return u[1], spectra, slope, db, m.propagate(u[1] * self.b + probe * db)

    def hessian(self, tu, tv):
        m, probe = self.model, self.x[1]
        (pu, su, ku, bu, wu), (pv, sv, kv, bv, wv) = tu, tv
        second = pu * bv + pv * bu
        if self.positions:
            second += probe * m._patches(ku * sv + kv * su + ku * kv * self.spectra)
        radial_u, radial_v = (self.unit.conj() * wu).real, (self.unit.conj() * wv).real
        detector = (1 - self.ratio) * (wu.conj() * wv).real + self.ratio * radial_u * radial_v
        return dot([self.phi], [second]) + 2 * float((m.w * detector).sum(dtype=np.float64))


def solve(model, x, iterations, method="cg", rho=(1, 2, 0), callback=None):
    """BH-CG or BH-GD. Returns the last point and (seconds, value) before each step."""
    history, step, start = [], None, time.perf_counter()
    for i in range(iterations):
        here = model.at(x, positions=rho[2] > 0)
        history.append((time.perf_counter() - start, here.value))
        if callback:
            callback(i, x, here.value)
        gradient = here.gradient()
        descent = tuple(-(r**2) * g for r, g in zip(rho, gradient, strict=False))
        if method == "cg" and step is not None:
            old = here.tangent(step)
            beta = -here.hessian(here.tangent(descent), old) / here.hessian(old, old)
            step = axpy(beta, step, descent)
        else:
            step = descent
        new = here.tangent(step)
        x = axpy(-dot(gradient, step) / here.hessian(new, new), step, x)
    return x, np.array(history)
