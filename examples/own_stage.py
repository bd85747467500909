"""Bring your own propagator and stage: a detector whose gain changes, row by row, from frame to frame."""

import dataclasses
import tempfile

import numpy as np

import bh_solvers


class Fourier:
    """The far field. The zero frequency stays in the corner, and so do the rows that a later stage sees."""

    def forward(self, waves, out):
        out[...] = np.fft.fft2(waves, norm="ortho")

    def adjoint(self, waves, out):
        out[...] = np.fft.ifft2(waves, norm="ortho")


class RowGains(bh_solvers.Stage):
    """Each row of each frame has a factor of its own on the amplitude."""

    place = "detector"
    unknowns = (bh_solvers.Unknown("gains", "per_frame"),)

    def forward(self, chunk, at, wave):
        return wave * at["gains"][chunk.frames, None, :, None].astype(wave.real.dtype)

    def tangent(self, chunk, at, wave, d_wave, u):
        return self.forward(chunk, at, d_wave) + self.forward(chunk, u, wave)

    def adjoint(self, chunk, at, wave, g):
        chunk.gradient("gains")[...] += (wave.conj() * g).real.sum((1, 3))
        return self.forward(chunk, at, g)

    def start(self, point, mean_counts):
        self.row_counts = np.fft.ifftshift(mean_counts.sum(1))
        return {"gains": np.ones((len(point["positions"]), len(mean_counts)))}

    def scalings(self, lighting):
        return {"gains": 1 / (self.row_counts + 0.1 * self.row_counts.mean())}


with tempfile.TemporaryDirectory() as folder:
    scan = bh_solvers.load(*bh_solvers.simulate(f"{folder}/a.cxi", size=32, far_field=True), far_field=True)
gains = np.random.default_rng(0).normal(1, 0.1, (100, 32, 1))
scan = dataclasses.replace(scan, frames=scan.frames[:] * gains**2)

plain = bh_solvers.reconstruct(scan, iterations=60)
own = bh_solvers.reconstruct(scan, iterations=60, propagator=Fourier(), stages=[RowGains()])
print(f"Misfit: {plain.misfit[-1]:.2g} without the stage, {own.misfit[-1]:.2g} with it.")
