"""The speed of `tomo`, and its accuracy beside a wedge and in laminography.

python -m benchmarks.tomo [--parts speed cores wedge foils] [--release FOLDER] [--folder FOLDER] [--seeds 3]

`speed` needs release b61e0b5, unpacked, and `cores` two idle cores and mpiexec.
The status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import bh_solvers
from benchmarks.projector import HERE, python, radiographs
from benchmarks.ranks import BH_PTYCHO, timed
from benchmarks.report import Table, against, targets
from tests.reference import specimens, volumes
from tests.tomo.radiography import misplacement, rotated

N, REPEATS = 80, 3
PARTS = "speed", "cores", "wedge", "foils"
Rows = list[list[Any]]


def tomo(path: Path, **options: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        volume = bh_solvers.reconstruct_volume(path, path.with_name("v.h5"), picture=False, **options)
    with volume:
        return volume.alignment, volume.attenuation[()]


def speed(folder: Path, release: Path) -> tuple[Table, Rows]:
    """The least of several runs in turn, of which the first may compile."""
    command = "-m", "bh_solvers", "tomo", radiographs(folder, 64), "--threads=1", "--overwrite", "-o"
    runs = [[python(each, *command, folder / "s.h5")[1] for each in (release, HERE)] for _ in range(REPEATS)]
    old, new = np.min(runs, axis=0)
    table = Table("CPU seconds for 600 radiographs of 64 × 512", ["b61e0b5", "now"], [[old, new]])
    return table, [["share of the release's time", *against(new / old, most=0.5)]]


def cores(folder: Path, rows: int) -> tuple[Table, Rows]:
    command = [*BH_PTYCHO, "tomo", str(radiographs(folder, rows)), "--overwrite", f"-o{folder}/c.h5"]
    ways = {
        "one thread": [*command, "--threads=1"],
        "two threads": [*command, "--threads=2"],
        "two ranks": ["mpiexec", "-n", "2", *command, "--threads=1"],
    }
    times = [[name, *min(timed(way) for _ in range(REPEATS))] for name, way in ways.items()]
    verdicts = [
        [f"{name}: times as fast", *against(times[0][1] / took, least=1.8)] for name, took, _ in times[1:]
    ]
    return Table(f"600 radiographs of {rows} × 512", ["", "seconds", "CPU seconds"], times), verdicts


def wedge(folder: Path, seeds: int) -> tuple[Table, Rows]:
    rows, path = [], folder / "radiographs-wedge.h5"
    for seed in range(seeds):
        pillar = volumes.Pillar(np.random.default_rng(seed), N, 0.3)
        centres, truth = rotated(path, pillar, N, np.linspace(-60, 60, 81), seed)
        (alignment, fitted), (_, streaked) = tomo(path), tomo(path, engine="builtin")
        errors = (volumes.error(each, truth) for each in (fitted, streaked))
        rows.append([seed, misplacement(alignment, centres).max(), *errors])
    return Table("A pillar over ±60°", ["seed", "alignment, pixels", "iterative", "back-projected"], rows), [
        ["wedge: alignment", *against(max(row[1] for row in rows), most=0.3)],
        ["wedge: share of back-projection's error", *against(max(row[2] / row[3] for row in rows), most=0.5)],
    ]


def foils(folder: Path, seeds: int) -> tuple[Table, Rows]:
    """Each with a roll of 1°, a jitter of up to 3 pixels, and a pitch that is stated a degree off."""
    rows, path = [], folder / "radiographs-foil.h5"
    for pitch in (15, 30, 45, 60):
        found = []
        for seed in range(seeds):
            foil = specimens.Foil(np.random.default_rng([seed, pitch]), N, 0)
            centres, truth = rotated(path, foil, N, np.arange(100) * 3.6, seed, (1, pitch), 3)
            stated = pitch + (1 if seed % 2 and pitch < 60 else -1)
            (alignment, fitted), (_, plain) = (
                tomo(path, pitch=stated, engine=e) for e in ("auto", "builtin")
            )
            errors = (specimens.detail_error(each, truth, pitch) for each in (fitted, plain))
            tilts = abs(alignment["tilt_deg"] - (1, pitch))
            found.append([*tilts, misplacement(alignment, centres).max(), *errors])
        rows.append([pitch, *np.max(found, axis=0)])
    columns = ["pitch", "roll off, °", "pitch off, °", "alignment, pixels", "iterative", "back-projected"]
    return Table("Radiographs of foils, the worst seed", columns, rows), [
        ["foils: pitch", *against(max(row[2] for row in rows), most=0.2)],
        ["foils: error", *against(max(row[4] for row in rows), most=0.22)],
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tomo", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--folder", type=Path, help="keeps the radiographs")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rows", type=int, default=64, help="of the radiographs for `cores`")
    args = parser.parse_args()
    if "speed" in args.parts and not args.release:
        parser.error("speed needs --release")
    parts = {"speed": (speed, args.release), "cores": (cores, args.rows)}
    parts |= {"wedge": (wedge, args.seeds), "foils": (foils, args.seeds)}
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.folder or Path(scratch)).resolve()
        found = [measure(folder, given) for name, (measure, given) in parts.items() if name in args.parts]
    verdicts = [row for _, rows in found for row in rows]
    print(*(table.markdown() for table in [*(table for table, _ in found), *targets(verdicts)]), sep="\n\n")
    return int(any("MISSED" in row for row in verdicts))


if __name__ == "__main__":
    sys.exit(main())
