"""The peer's side of `launch`: time its epochs and judge them. Its imports and set-up are not counted."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.bench import Bench
from benchmarks.curves import Limits, Recorder, misfit, on_truth, without_warm_up


class Peer(NamedTuple):
    """epochs: runs one per item; or sets up, runs them all, and calls its argument after each.
    frames: predicted, measured and the good pixels.
    image: the object, and the positions of the probe's first pixel on it.
    """

    epochs: Iterator[Any] | Callable[[Callable[[], None]], Any]
    frames: Callable[[], tuple[np.ndarray, np.ndarray, np.ndarray]]
    image: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None


class _Enough(Exception):
    pass


def serve(distribution: str, start: Callable[..., Peer], engine: str = "torch") -> None:
    job = json.loads(sys.argv[1])
    with np.load(sys.argv[2]) as stored:
        arrays = {name: stored[name][()] for name in stored}
    np.random.seed(0)  # noqa: NPY002
    clock, frames = time.process_time if job.get("cpu_time") else time.perf_counter, lambda: peer.frames()
    if engine == "torch":
        import torch

        torch.set_num_threads(job["threads"])
        torch.manual_seed(0)
        frames = torch.no_grad()(frames)
    peer, recorder = start(arrays, **job["settings"]), Recorder(Limits(*job["limits"]))

    def judged() -> tuple[float, float | None]:
        fit = misfit(*frames())
        if "true_object" not in arrays or peer.image is None:
            return fit, None
        scene = arrays | {
            "frames": np.empty((0, arrays["side"]))
        }  # The judged region follows the real frame.
        obj = on_truth(*peer.image(), len(arrays["probe_start"]), scene)
        return fit, Bench(shared=Path(job["shared"])).reference("scene").phase_error(obj, scene)

    def after_epoch() -> None:
        nonlocal epoch, seconds, began
        epoch, seconds = epoch + 1, seconds + clock() - began
        if recorder.due(epoch, seconds) and recorder.add(epoch, seconds, *judged()):
            raise _Enough
        began = clock()

    recorder.add(0, 0.0, *judged())
    epoch, seconds, began = 0, 0.0, clock()
    with suppress(_Enough):
        if callable(peer.epochs):
            peer.epochs(after_epoch)
        else:
            for _ in peer.epochs:
                after_epoch()
    curve = without_warm_up(recorder.curve) if callable(peer.epochs) else recorder.curve
    curve["version"] = f"{distribution} {version(distribution)} on {engine} {version(engine)}"
    Path(sys.argv[3]).write_text(json.dumps({"job": job, "curve": curve}))
