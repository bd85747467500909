"""The cost of one iteration on 16 frames, with object, probe and positions refined."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from benchmarks import runs, scans
from benchmarks.bench import Bench
from benchmarks.curves import Curve, Limits
from benchmarks.report import Plot, Table, against, targets
from bh_solvers import Scan
from bh_solvers.kernels import plain
from bh_solvers.model.layout import probe_shape
from bh_solvers.operators import FresnelPropagator
from bh_solvers.simulation.scans import simulate

TARGET_SIZE = 512


def measure(bench: Bench) -> dict[str, Any]:
    def iteration(scan: Scan, **settings: Any) -> float:
        return _late(runs.ours(bench, scan, Limits(10), coarse_to_fine=False, **settings))

    def least(rounds: list[dict[str, float]]) -> dict[str, float]:
        """Virtual cores are slow for seconds at a time, so all that is compared takes turns."""
        return {name: min(times[name] for times in rounds) for name in rounds[0]}

    sizes, rounds = [], range(1 if bench.quick else 4)
    for size in (128,) if bench.quick else (256, 512, 1024):
        made = scans.scene(bench, size)
        scan = scans.scan_of(made)
        row = least(
            [
                {f"threads {n}": iteration(scan, threads=n) for n in (1, 2)} | _propagations(scan)
                for _ in rounds
            ]
        )
        textbook = _late(runs.textbook(bench, made, Limits(3))) if size <= 512 else None
        sizes.append({"size": size, "textbook": textbook} | row)
    size = 64 if bench.quick else TARGET_SIZE
    counts = {str(n): simulate(size, frames=n)[0] for n in (16, 160)}
    times = least([{n: iteration(scan) for n, scan in counts.items()} for _ in rounds[:2]])
    return {"sizes": sizes, "frames": {"size": size, "seconds": list(times.values())}}


def _late(curve: Curve) -> float:
    """The median of the last half of the iterations: the first have no direction to go on from."""
    each = np.diff(curve["seconds"])
    return float(np.median(each[len(each) // 2 :]))


def _propagations(scan: Scan) -> dict[str, float]:
    """Two propagations to the detector and one back per frame, on one thread and in the same memory."""
    count, side, _ = scan.frames.shape
    window = probe_shape(scan)
    rng = np.random.default_rng(0)
    wave = rng.standard_normal((1, window[0], 2 * window[1]), np.float32).view(np.complex64)
    frame, back = np.empty((1, side, side), np.complex64), np.empty_like(wave)
    propagator = FresnelPropagator(window, (side, side), scan.fresnel)
    length = fft.next_fast_len(max(window[0], math.ceil((window[0] + side + scan.fresnel) / 2)), real=True)
    line = plain.LineFilter(np.exp(-1j * np.pi * scan.fresnel * fft.fftfreq(length) ** 2))

    def with_scipy(waves: np.ndarray, out: np.ndarray) -> None:
        plain.convolve(waves, line, line, out)

    def timed(forward: Callable[..., None], adjoint: Callable[..., None]) -> float:
        times = []
        for _ in range(count):
            began = time.perf_counter()
            forward(wave, frame)
            forward(wave, frame)
            adjoint(frame, back)
            times.append(time.perf_counter() - began)
        return count * float(np.median(times))

    return {"fft": timed(propagator.forward, propagator.adjoint), "scipy": timed(with_scipy, with_scipy)}


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    times, ratios, goals = [], [], []
    for row in raw["sizes"]:
        one, two, textbook = row["threads 1"], row["threads 2"], row["textbook"]
        times.append([row["size"], *(t and 1e3 * t for t in (one, two, textbook, row["fft"], row["scipy"]))])
        faster = textbook and textbook / two
        ratios.append([row["size"], faster, one / row["fft"], one / row["scipy"], one / two])
        if row["size"] == TARGET_SIZE:
            goals += [
                ["textbook over ours on two threads, size 512", *against(faster, least=25)],
                ["ours over its FFT work, one thread, size 512", *against(one / row["fft"], most=2)],
                ["one thread over two, size 512", *against(one / two, least=1.7)],
            ]
    few, many = raw["frames"]["seconds"]
    goals.append([f"160 frames over 16, size {raw['frames']['size']}", *against(many / few, most=11)])
    return [
        Table(
            "Milliseconds per iteration",
            ["size", "one thread", "two threads", "textbook", "FFT work alone", "the same with scipy.fft"],
            times,
            "16 frames of reference/scene.py; the least of four medians. "
            "We refine the positions; the textbook does not. "
            "The FFT work is three propagations per frame on one thread.",
        ),
        Table(
            "Ratios",
            [
                "size",
                "textbook / two threads",
                "one thread / FFT work",
                "one thread / scipy.fft",
                "one / two threads",
            ],
            ratios,
        ),
        *targets(goals),
    ]
