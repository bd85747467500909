"""The peer's side of `launch`: time its epochs and judge them. Its imports and set-up are not counted."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.bench import Bench
from benchmarks.curves import Limits, Recorder, misfit, on_truth


class Peer(NamedTuple):
    """epochs: runs one per item. frames: predicted, measured and the good pixels.
    image: the object, and the positions of the probe's first pixel on it.
    """

    epochs: Iterator[Any]
    frames: Callable[[], tuple[np.ndarray, np.ndarray, np.ndarray]]
    image: Callable[[], tuple[np.ndarray, np.ndarray]]


def serve(distribution: str, start: Callable[..., Peer]) -> None:
    job = json.loads(sys.argv[1])
    with np.load(sys.argv[2]) as stored:
        arrays = {name: stored[name][()] for name in stored}
    torch.set_num_threads(job["threads"])
    torch.manual_seed(0)
    peer, recorder = start(arrays, **job["settings"]), Recorder(Limits(*job["limits"]))

    def judged() -> tuple[float, float | None]:
        with torch.no_grad():
            fit = misfit(*peer.frames())
        if "true_object" not in arrays:
            return fit, None
        scene = arrays | {
            "frames": np.empty((0, arrays["side"]))
        }  # The judged region follows the real frame.
        obj = on_truth(*peer.image(), len(arrays["probe_start"]), scene)
        return fit, Bench(shared=Path(job["shared"])).reference("scene").phase_error(obj, scene)

    recorder.add(0, 0.0, *judged())
    seconds, began = 0.0, time.perf_counter()
    for epoch, _ in enumerate(peer.epochs, 1):
        seconds += time.perf_counter() - began
        if recorder.due(epoch, seconds) and recorder.add(epoch, seconds, *judged()):
            break
        began = time.perf_counter()
    curve = recorder.curve | {
        "version": f"{distribution} {version(distribution)} on torch {version('torch')}"
    }
    Path(sys.argv[3]).write_text(json.dumps({"job": job, "curve": curve}))
