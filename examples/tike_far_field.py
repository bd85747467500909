"""BH-CG inside Tike, on a simulated far-field scan whose positions are off. See docs/tike.md."""

import bh_tike
import numpy as np
import tike.ptycho

from bh_solvers.simulation.accuracy import position_error
from bh_solvers.simulation.scans import simulate

scan, truth = simulate(32, far_field=True, frames=49, position_error=1.0)
data = np.fft.ifftshift(scan.frames, (1, 2))  # Tike wants the zero frequency in the corners.
positions = (scan.positions - scan.positions.min(0) + 8).astype(np.float32)

parameters = tike.ptycho.PtychoParameters(
    psi=np.ones((1, *positions.max(0).astype(int) + 32 + 8), np.complex64),
    probe=truth.probe[None, None].astype(np.complex64),
    scan=positions,
    object_options=tike.ptycho.ObjectOptions(),
    probe_options=tike.ptycho.ProbeOptions(),
    position_options=tike.ptycho.PositionOptions(positions),
)
parameters.algorithm_options = bh_tike.BhCgOptions(num_iter=30)  # The one line that differs.
result = tike.ptycho.reconstruct(data, parameters)

costs = result.algorithm_options.costs
before, after = (position_error(p, truth.positions) for p in (positions, result.scan))
print(f"cost {costs[0][0]:.3g} -> {costs[-1][0]:.3g}; positions off by {before:.2f} -> {after:.2f} px rms")
