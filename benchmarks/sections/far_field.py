"""The measured far-field scan, with one probe mode: how long we take to the misfit of Pty-Chi's LSQML."""

from typing import Any

import bh_solvers
from benchmarks import runs, scans
from benchmarks.bench import Bench
from benchmarks.curves import Limits
from benchmarks.peers.launch import peer
from benchmarks.race import race_table
from benchmarks.report import Panel, Plot, Table, against, targets

PEER = "Pty-Chi LSQML"
OURS = {"BH-CG": {}, "BH-CG --no-refine-positions": {"refine_positions": False}}


def measure(bench: Bench) -> dict[str, Any]:
    path = bench.data(scans.SIEMENS)
    scan, limits = bh_solvers.load(path, far_field=True), Limits(5 if bench.quick else 80)
    curves = {
        name: runs.ours(bench, scan, limits, probe_modes=1, **settings) for name, settings in OURS.items()
    }
    arrays = scans.siemens_for_peers(path)
    return {
        "curves": curves
        | {PEER: peer(bench, "ptychi", "siemens", arrays, Limits(2 if bench.quick else 50), method="lsqml")}
    }


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    curves = raw["curves"]
    title = "siemens-star-small: 516 frames of 128²"
    table = race_table(
        title, curves, [(PEER, name) for name in OURS], "Pty-Chi holds the positions fixed, by default. "
    )
    goals = [[f"speed-up of {row[4]}", *against(row[-1], least=5)] for row in table.rows]
    return [table, *targets(goals), Plot("far-field", [Panel("siemens-star-small", curves, "misfit")])]
