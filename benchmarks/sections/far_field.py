"""The measured far-field scan, with one mode: the time to three misfits, against peers at their best."""

from dataclasses import replace
from typing import Any

import bh_solvers
from benchmarks import runs, scans
from benchmarks.bench import Bench
from benchmarks.curves import Limits, reached
from benchmarks.peers.launch import peer
from benchmarks.report import Panel, Plot, Table, against, ran, remarks, targets

MISFITS = (0.02, 0.0145, 0.0124)
PEERS: dict[str, tuple[str, dict[str, Any]]] = {
    "PtyLab mPIE": ("ptylab", {"method": "mPIE"}),
    "phaser, gradient": ("phaser", {"method": "gradient"}),
    "Pty-Chi LSQML": ("ptychi", {"method": "lsqml", "batch": 16}),
}
GIVEN, ALONE = "BH-CG", "BH-CG without the file's probe"


def measure(bench: Bench) -> dict[str, Any]:
    path = bench.data(scans.SIEMENS)
    scan = bh_solvers.load(path, far_field=True)
    limits = Limits(2 if bench.quick else 40, seconds=40, misfit=MISFITS[-1])
    curves = {
        name: runs.ours(bench, each, limits, probe_modes=1)
        for name, each in {GIVEN: scan, ALONE: replace(scan, probe=None)}.items()
    }
    arrays = scans.siemens_for_peers(path)
    for name, (program, settings) in PEERS.items():
        curves[name] = peer(bench, program, "siemens", arrays, limits, **settings)
    return {"curves": curves}


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    curves = raw["curves"]
    seconds = {
        name: [there and there.seconds for there in (reached(curve, "misfit", level) for level in MISFITS)]
        for name, curve in ran(curves).items()
    }
    table = Table(
        "siemens-star-small, 516 frames of 128²: seconds to a misfit",
        ["program", *map(str, MISFITS), "its least misfit"],
        [[name, *row, min(curves[name]["misfit"])] for name, row in seconds.items()],
        "Every peer has the file's probe. Its seconds are its epochs alone; ours include the geometry check "
        "and the start. " + remarks(curves),
    )
    goals = []
    for i, level in enumerate(MISFITS):
        theirs = [row[i] for name, row in seconds.items() if name in PEERS and row[i]]
        for name in (GIVEN, ALONE) if theirs else ():
            ours = seconds[name][i]
            goals.append(
                [f"{name} to {level}, over the best peer", *against(ours and min(theirs) / ours, least=2)]
            )
    return [table, *targets(goals), Plot("far-field", [Panel("siemens-star-small", curves, "misfit")])]
