"""Stated errors against true ones, for scans and for volumes.

python -m benchmarks.errors [--seeds 400 416] [--groups GROUP ...] [-- FLAG ...]

It draws benchmarks/out/errors.png. "unmodelled" is "drawn" with the instrument's effects ruled out.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.figure import Figure

import bh_solvers
from benchmarks.drawn import Scene, scenes, score
from benchmarks.report import Table
from tests.reference import far_gallery, gallery, troubles

GROUPS = "drawn", "unmodelled", "gallery", "far-gallery", "troubles", "rotations"
RULED_OUT = ["--no-fit-blur", "--no-fit-drift", "--no-fit-flux"]
SCANS = "clean_far", "clean_near", "undersampled", "two_exposures", "flat_among_frames", "lit_darks_of_scan"


def written_scene(write: Any, folder: Path) -> Any:
    """write(path) gives the command's further options, and the truth."""
    options, made = write(folder / "scan.cxi")

    def judged(output: Path) -> tuple[float, int]:
        result = bh_solvers.load_result(output)
        side, positions = result.probe.shape[-1], result.positions[: len(made["true_positions"])]
        if result.far_field:
            error = far_gallery.error(result.object, positions + (side - made["frames"].shape[-1]) / 2, made)
        else:
            error = gallery.error(result.object, side, positions, made)
        return error, len(result.warnings)

    return [["reconstruct", folder / "scan.cxi", *options]], judged


def far_case(arguments: dict[str, Any], path: Path) -> Any:
    made = far_gallery.make(**arguments)
    far_gallery.write(path, made)
    return ["--far-field"], made


def scenes_of(group: str, seeds: range) -> Iterator[tuple[str, Scene]]:
    if group == "troubles":
        return ((name, partial(written_scene, getattr(troubles, name))) for name in SCANS)
    if group == "far-gallery":
        cases = {name: each | {"seed": seeds[0]} for name, each in far_gallery.CASES.items()}
        return ((name, partial(written_scene, partial(far_case, each))) for name, each in cases.items())
    return scenes("drawn" if group == "unmodelled" else group, seeds[:10] if group == "gallery" else seeds)


def rows_of(group: str, seeds: range, flags: list[str]) -> Iterator[tuple[float, float, int]]:
    """The true error, the stated one and the warnings of each scene that was not refused."""
    for name, scene in scenes_of(group, seeds):
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "out.h5")
            found = score(*scene(Path(folder)), output, flags + RULED_OUT * (group == "unmodelled"))
            if output.exists():
                with h5py.File(output) as file:
                    stated = file.attrs["delta_error" if group == "rotations" else "phase_error_rad"]
                print(
                    f"| {group} | {name} | {found.error:.4f} | {stated:.4f} | {found.warnings} |", flush=True
                )
                yield found.error, stated, found.warnings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS[:-1])
    parser.add_argument("--seeds", type=int, nargs=2, default=(400, 416), metavar=("FIRST", "END"))
    parser.add_argument("flags", nargs="*", metavar="FLAG")
    asked, summary, figure = parser.parse_args(), [], Figure((6, 6), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="true error", ylabel="stated error")
    print("| group | scene | true | stated | warnings |\n" + "|---" * 5 + "|")
    for group in asked.groups:
        true, stated, warnings = np.transpose(list(rows_of(group, range(*asked.seeds), asked.flags)))
        ratios = stated / true
        missed = (true > 0.02) & (ratios < 0.25) & (warnings == 0)
        summary.append(
            [group, len(true), np.median(ratios), np.sum(abs(np.log(ratios)) < np.log(3)), missed.sum()]
        )
        axes.plot(true, stated, "o", label=group)
    ends = np.array([1e-3, 1])
    axes.fill_between(ends, ends / 3, ends * 3, color="0.9", zorder=0, label="within a factor of 3")
    axes.legend()
    (out := Path(__file__).parent / "out").mkdir(exist_ok=True)
    figure.savefig(out / "errors.png")
    columns = [
        "group",
        "scenes",
        "stated over true, median",
        "within a factor of 3",
        "under a quarter, unwarned",
    ]
    print(f"\n{Table('Stated errors', columns, summary).markdown()}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
