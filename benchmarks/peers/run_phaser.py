"""phaser's gradient engine on a far-field scan, with the best settings found for the measured star."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pane
from phaser.execute import execute_engine
from phaser.observer import Observer, ObserverSet
from phaser.plan import EngineHook
from phaser.state import IterState, ObjectState, Patterns, PreparedRecons, ProbeState, ReconsState, ScanState
from phaser.utils.num import Sampling, get_backend_module
from phaser.utils.object import ObjectSampling
from scipy import fft

from benchmarks.peers.worker import Peer, serve

RATES = {"object": 0.02, "probe": 0.8, "positions": 0.2}
ADAM = {"type": "adam", "nesterov": True, "b1": 0.8, "b2": 0.99}


def start(arrays: dict[str, Any], method: str) -> Peer:
    frames, obj, side = arrays["frames"], arrays["object_start"], len(arrays["probe_start"])
    middle = (side - 1) / 2  # Its positions are the probe's centres, and its FFT is orthonormal.
    centres = (arrays["positions"] + middle).astype(np.float32)
    probe = (side * arrays["probe_start"][None]).astype(np.complex64)
    state = ReconsState(
        iter=IterState(0, 0, 0),
        wavelength=0.01,
        probe=ProbeState(Sampling((side, side), sampling=(1.0, 1.0)), probe),
        object=ObjectState(ObjectSampling(obj.shape, 1.0, (0.0, 0.0)), obj[None], np.zeros(0, np.float32)),
        scan=ScanState(centres, centres.copy()),
    )
    plan = {
        "type": method, "niter": 10**6, "grouping": 16, "noise_model": "amplitude", "update_positions": True,
        "buffer_n_groups": None, "regularizers": [], "group_constraints": [], "iter_constraints": [],
        "solvers": {name: ADAM | {"learning_rate": rate} for name, rate in RATES.items()},
    }  # fmt: skip

    def epochs(after_each: Callable[[], None]) -> None:
        class Watcher(Observer):
            def update_iteration(self, now: Any, *_: Any) -> None:
                nonlocal state
                state = now
                after_each()

        data = Patterns(frames, arrays["good"].astype(np.float32))
        prepared = PreparedRecons(data, state.to_xp(get_backend_module("jax")), "", ObserverSet([Watcher()]))
        execute_engine(prepared, pane.from_data(plan, EngineHook))

    def predicted() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As its own model does: the probe is shifted by the fraction of a pixel."""
        now = state.to_numpy()
        corners = now.scan.data - now.object.sampling.corner - middle
        whole = np.rint(corners).astype(int)
        ramps = np.exp(-2j * np.pi * (corners - whole)[..., None] * fft.fftfreq(side)).astype(np.complex64)
        waves = fft.ifft2(fft.fft2(now.probe.data) * ramps[:, 0, :, None] * ramps[:, 1, None])
        waves *= np.stack([now.object.data[0, y : y + side, x : x + side] for y, x in whole])
        return np.abs(fft.fft2(waves, norm="ortho")) ** 2, frames, arrays["good"]

    return Peer(epochs, predicted)


if __name__ == "__main__":
    serve("phaserem", start, "jax")
