"""Results made from a simulated truth, for tests that need no solver."""

import numpy as np

from bh_solvers.fit.result import Result
from bh_solvers.settings import Settings
from bh_solvers.simulation.scans import simulate

EVERY_EFFECT = {"modes": 2, "probe_variation": 0.1, "flux_drift": 0.1, "background": 0.1}


def made_result(size=32, **effects):
    scan, truth = simulate(size, position_error=1, **effects)
    return Result(
        object=truth.object.astype(np.complex64),
        probe=truth.probe.astype(np.complex64),
        positions=truth.positions,
        nominal_positions=scan.positions,
        misfit=np.array([0.5, 0.25, 0.125]),
        seconds=np.array([0.0, 1.0, 2.0]),
        converged=True,
        detector_shape=truth.detector_shape,
        pixel_size_m=scan.pixel_size_m,
        wavelength_m=scan.wavelength_m,
        distance_m=scan.distance_m,
        far_field=scan.far_field,
        settings=Settings(iterations=2, probe_modes=len(truth.probe), delta_beta=30.0),
        flux=truth.flux,
        background=None if truth.background is None else truth.background.astype(np.float32),
        eigenprobes=None if truth.eigenprobes is None else truth.eigenprobes.astype(np.complex64),
        eigenprobe_weights=truth.eigenprobe_weights,
        notes=("5 µm",),
    )
