"""The measured near-field scan: how long we take to the misfit that each peer ends with."""

from typing import Any

from benchmarks import runs, scans
from benchmarks.bench import Bench
from benchmarks.curves import Limits
from benchmarks.peers.launch import peer
from benchmarks.race import race_table
from benchmarks.report import Panel, Plot, Table, against, ran, targets

PTYCHI = {
    "Pty-Chi rPIE": {"method": "rpie", "batch": 16},
    "Pty-Chi LSQML": {"method": "lsqml", "batch": 50},
    "Pty-Chi BH-CG": {"method": "bh-cg", "positions": True},
}
CDTOOLS, INSIDE = "CDTools Adam", "our BH-CG inside Pty-Chi"
PLAIN, BACKGROUND = "BH-CG", "BH-CG --fit-background"


def measure(bench: Bench) -> dict[str, Any]:
    scan, arrays, epochs = scans.p25(bench), scans.p25_for_peers(bench), Limits(2 if bench.quick else 40)
    limits = Limits(10 if bench.quick else 150)
    curves = {
        PLAIN: runs.ours(bench, scan, limits),
        BACKGROUND: runs.ours(bench, scan, limits, fit_background=True),
    }
    curves[INSIDE] = peer(bench, "ptychi", "p25", arrays, epochs, method="ours", positions=True)
    curves |= {
        name: peer(bench, "ptychi", "p25", arrays, epochs, **settings) for name, settings in PTYCHI.items()
    }
    example = {"method": "adam", "file": str(bench.data(scans.P25)), "focus_m": 3.65e-3}
    curves[CDTOOLS] = peer(bench, "cdtools", "p25", {}, Limits(2 if bench.quick else 50), **example)
    return {"curves": curves}


def present(raw: dict[str, Any]) -> list[Table | Plot]:
    curves = raw["curves"]
    pairs = [(name, PLAIN) for name in (*PTYCHI, INSIDE)] + [(CDTOOLS, BACKGROUND)]
    table = race_table("P25: 200 frames of 100²", curves, pairs)
    goals = [
        [f"speed-up over {row[0]}", *against(row[-1], least=10)] for row in table.rows if row[0] != INSIDE
    ]
    if {INSIDE, "Pty-Chi BH-CG"} <= ran(curves).keys():
        ratio = curves[INSIDE]["misfit"][-1] / curves["Pty-Chi BH-CG"]["misfit"][-1]
        goals.append(["our misfit inside Pty-Chi over that of its BH-CG", *against(ratio, most=1)])
    return [table, *targets(goals), Plot("p25", [Panel("P25", curves, "misfit")])]
