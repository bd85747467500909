"""BH-CG inside Tike, on a simulated near-field scan. See docs/tike.md."""

import bh_tike
import numpy as np
import tike.ptycho

import bh_solvers
from bh_solvers.simulation.scans import simulate

scan, _ = simulate(64)
start = bh_solvers.reconstruct(scan, iterations=0)  # Tike has no first guess for the near field.

parameters = tike.ptycho.PtychoParameters(
    psi=start.object[None],
    probe=start.probe[None, None],
    scan=start.positions.astype(np.float32),
    object_options=tike.ptycho.ObjectOptions(),
    probe_options=tike.ptycho.ProbeOptions(),
    algorithm_options=bh_tike.BhCgOptions(),
)
with bh_tike.near_field(
    scan.frames,
    parameters,
    pixel_size_m=scan.pixel_size_m,
    wavelength_m=scan.wavelength_m,
    distance_m=scan.distance_m,
) as reconstruction:
    reconstruction.iterate(20)
    result = reconstruction.get_result()

costs = result.algorithm_options.costs
print(f"cost {costs[0][0]:.3g} -> {costs[-1][0]:.3g}")
