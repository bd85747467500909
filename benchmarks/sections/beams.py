"""The options for real beams: against the truth of simulated scans, and on P25 by what they did not fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import scans
from benchmarks.bench import Bench
from benchmarks.report import Plot, Table, against, targets
from bh_solvers import Scan, reconstruct
from bh_solvers.acquisition.scan import part_of
from bh_solvers.analysis import resolution as frc
from bh_solvers.analysis.resolution import compare
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import Truth, simulate

FIELDS = {"near": {"size": 128}, "far": {"size": 48, "far_field": True}}
EFFECTS = {
    "--probe-modes 2": ({"modes": 2}, {"probe_modes": 2}),
    "--varying-probe 1": ({"probe_variation": 0.1}, {"varying_probe": 1}),
    "--fit-flux": ({"flux_drift": 0.05}, {"fit_flux": True}),
    "--fit-background": ({"background": 0.2}, {"fit_background": True}),
    "--noise poisson": ({"photons": 1.0, "frames": 100}, {"noise": "poisson"}),
}
ALL_THREE = "--probe-modes 2 --fit-flux --fit-background"
FOR_P25 = {
    "none": {},
    "--fit-background": {"fit_background": True},
    "--fit-flux --fit-background": {"fit_flux": True, "fit_background": True},
    "--probe-modes 2": {"probe_modes": 2},
    ALL_THREE: {"probe_modes": 2, "fit_flux": True, "fit_background": True},
    "--varying-probe 1 --fit-background": {"varying_probe": 1, "fit_background": True},
}


def measure(bench: Bench) -> dict[str, Any]:
    run = {"iterations": 3 if bench.quick else 150, "threads": bench.threads}
    effects = []
    for field, shape in FIELDS.items():
        clean = simulate(seed=1, **shape)
        plain = _error(*clean, **run)
        for option, (effect, settings) in EFFECTS.items():
            marred = simulate(seed=1, **shape, **effect)
            errors = [_error(*marred, **run), _error(*marred, **run, **settings)]
            effects.append([option, field, *errors, plain, _error(*clean, **run, **settings)])
    scan = scans.p25(bench)
    rows = [[name, *_judged(scan, run | settings)] for name, settings in FOR_P25.items()]
    return {"iterations": run["iterations"], "effects": effects, "p25": rows}


def _error(scan: Scan, truth: Truth, **settings: Any) -> float:
    errors = accuracy(reconstruct(scan, **settings), truth)
    return float(np.hypot(errors.phase, errors.amplitude))


def _judged(scan: Scan, settings: dict[str, Any]) -> list[float]:
    """The misfit, that of 5% of the pixels after a fit to the others, and the mean ring correlation."""
    frames = np.asarray(scan.frames[:], np.float32)
    held = np.random.default_rng(0).random(frames.shape) < 0.05
    fitted, unseen = (replace(scan, frames=np.where(out, np.nan, frames)) for out in (held, ~held))
    result = reconstruct(fitted, **settings)
    check = reconstruct(unseen, start=result, **settings | {"iterations": 0, "remove_zingers": False})
    first, second = (part_of(scan, half) for half in frc.split(scan.positions))
    halves = [reconstruct(half, **settings) for half in (first, second)]
    rings = compare(*halves, (first, second))
    return [
        float(x)
        for x in (reconstruct(scan, **settings).misfit[-1], check.misfit[0], rings.correlation.mean())
    ]


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    columns = ["option", "field", "with the effect: off", "on", "without it: off", "on"]
    note = "The rms error of phase and relative amplitude together, against the truth."
    misfit = next(row[1] for row in raw["p25"] if row[0] == ALL_THREE)
    return [
        Table(f"Simulated scans, {raw['iterations']} iterations", columns, raw["effects"], note),
        Table(
            f"P25, {raw['iterations']} iterations",
            ["options", "misfit", "misfit of held-out pixels", "mean ring correlation"],
            raw["p25"],
        ),
        *targets([[f"misfit on P25 with {ALL_THREE}", *against(misfit, most=0.001)]]),
    ]
