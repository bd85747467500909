"""The phase vortices of a speckled beam, which a back-propagated flat lacks and no descent can create.

Once the object is roughly known, the frames are a coded phase retrieval of the probe alone. ADMM solves
that, since its multipliers build up wherever the fit is stuck.
"""

from typing import Any

import numpy as np

from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.trials import solved, spread_frames
from bh_solvers.model.blocks import Blocks

_FRAMES = 16  # Their multipliers fit where the solver's vectors will be.
_ROUNDS, _ITERATIONS, _PASSES = 2, 10, 20  # The first round's object still bears the false probe's marks.
_KEPT = 0.95  # of the multipliers at each pass, so that noise does not pile up in them


def with_vortices(setup: Setup, point: Blocks) -> Blocks:
    """Every rank must call it."""
    for _ in range(_ROUNDS):
        point = solved(setup.plain(), point, _ITERATIONS)[0]
        point |= {"probe": _retrieved_probe(setup, point)}
    return point


def _retrieved_probe(setup: Setup, point: Blocks) -> np.ndarray:
    kernels, experiment = setup.algebra.kernels, setup.experiment
    xp, chosen = kernels.xp, spread_frames(setup, _FRAMES)
    obj, probe = xp.asarray(point["object"]), xp.asarray(point["probe"].copy())
    measured = [xp.asarray(np.ascontiguousarray(setup.store[k : k + 1])) for k in chosen]
    patch, back = (kernels.empty(probe.shape, np.complex64) for _ in range(2))
    wave, miss = (kernels.empty(measured[0].shape, np.complex64) for _ in range(2))
    pending: dict[int, Any] = {}  # each frame's multiplier, less the wave that it aimed at
    light, positions = xp.zeros(probe.shape, np.float32), point["positions"]
    for done in range(_PASSES):
        pull = xp.zeros_like(probe)
        for k, amplitudes in zip(chosen.tolist(), measured, strict=True):
            experiment.shifter.forward(obj, positions[k : k + 1], patch, (0, 0))
            experiment.propagator.forward((probe * patch)[None], wave[None])
            aim = wave + _KEPT * (pending[k] + wave) if done else wave
            kernels.detector_gradient(aim[None], amplitudes, None, False, miss[None], None, xp.zeros((1, 2)))
            pending[k] = 0.5 * miss - wave  # The loss's gradient is twice the way from the measured modulus.
            experiment.propagator.adjoint(miss[None], back[None])
            pull += patch.conj() * back
            if not done:
                light += abs(patch) ** 2
        probe -= pull * (0.5 / xp.maximum(light, 0.1 * light.mean()))
    return setup.comm.gather(kernels.to_host(probe))[0]
