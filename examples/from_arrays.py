"""Reconstruct frames that are already in NumPy arrays, and watch the run.

python examples/from_arrays.py [RESULT.h5]
"""

import sys

import numpy as np

import bh_solvers

WAVELENGTH_M, PIXEL_M, DISTANCE_M = 1e-10, 50e-9, 1e-3

# In place of a measurement: three discs of 0.5 rad in a rough beam, on a stage that is off by up to a pixel.
rng = np.random.default_rng(0)
y, x = np.indices((256, 256))
phase = -0.5 * sum(np.hypot(y - a, x - b) < r for a, b, r in [(110, 110, 14), (140, 125, 9), (118, 148, 6)])
f = np.fft.fftfreq(256)
squared = f[:, None] ** 2 + f**2
beam = np.exp(3j * np.fft.ifft2(np.fft.fft2(rng.standard_normal((256, 256))) * np.exp(-150 * squared)).real)
fresnel = np.exp(-1j * np.pi * WAVELENGTH_M * DISTANCE_M / PIXEL_M**2 * squared)
positions = rng.integers(-14, 15, (20, 2))  # (row, column) of the beam on the sample, in pixels
waves = beam * np.exp(1j * np.array([np.roll(phase, -p, (0, 1)) for p in positions]))
frames = rng.poisson(1e4 * abs(np.fft.ifft2(np.fft.fft2(waves) * fresnel)[:, 80:176, 80:176]) ** 2)
stage = positions + rng.uniform(-1, 1, positions.shape)

scan = bh_solvers.Scan(frames, stage, pixel_size_m=PIXEL_M, wavelength_m=WAVELENGTH_M, distance_m=DISTANCE_M)
run = bh_solvers.iterate(scan)
for progress in run:
    if progress.iteration % 20 == 0:
        print(f"iteration {progress.iteration}: misfit {progress.misfit:.3g}")
result = run.result()

print(f"position error: {np.std(result.positions - positions, axis=0).max():.3f} px")
bh_solvers.save_result(result, sys.argv[1] if len(sys.argv) > 1 else "from_arrays.h5")
