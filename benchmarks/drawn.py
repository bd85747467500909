"""Scenes that nobody could tune to, beside the near-field gallery: the error of each, and their summary.

python -m benchmarks.drawn [--seeds 100 120] [--groups GROUP ...] [--without MECHANISM ...] [-- FLAG ...]

`--without` runs every scene again with one special mechanism switched off, and shows what that one gains.
Judge a change on seeds that you have not used for it. FLAGs go to each command.
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import bh_solvers
from benchmarks.report import Table
from bh_solvers.cli.main import run as command
from bh_solvers.fit.stopping import Rule
from tests.reference import beamline, drawn, gallery, specimens, volumes

NEVER = Rule(movement=0)
MECHANISMS: dict[str, dict[str, Any]] = {
    "zoom": {"fit.plane_steps.zoom_of": lambda *_: None},
    "object-vortices": {"fit.plane_steps.unwound": lambda *_: None},
    "probe-vortices": {"fit.start.first_point.with_vortices": lambda setup, point: point},
    "flat-schedule": {"model.detector_plane.flat._FIRST_WEIGHT": 0.0},
    "flat-lasting": {"fit.near_field._MOST_LASTING": 0},
    "flat-release": {"model.detector_plane.flat._DISAGREES": np.inf},
    "scale-calibration": {"fit.shared_probe.zoom_by_stage": lambda *_: None},
    "volume-scale": {"fit.volume.scale.DUE": -1},
    "stop-on-misfit": {"fit.run.on_misfit": lambda _: NEVER},
    "stop-on-image": {"fit.plane_steps.on_image": lambda *_, **__: NEVER},
    "stop-by-excess": {"fit.stopping._CHANGES": {np.inf: 0.08}},
    "stop-later-without-flat": {"fit.stopping._STILL_WITHOUT_FLAT": 0.02},
}
"""For each, what to put in place of which name of `bh_solvers`."""

Scene = Callable[[Path], tuple[list[list[Any]], Callable[[Path], tuple[float, int]]]]
"""Writes its files into a folder. Gives the commands, and what finds their output's error and warnings."""


class Score(NamedTuple):
    error: float
    warnings: int
    seconds: float


def scan_scene(maker: Any, arguments: dict[str, Any], folder: Path) -> Any:
    made = maker.make(**arguments)
    maker.write(folder / "scan.cxi", made)

    def judged(output: Path) -> tuple[float, int]:
        result = bh_solvers.load_result(output)
        error = gallery.error(result.object, result.probe.shape[-1], result.positions, made)
        return error, len(result.warnings)

    return [["reconstruct", folder / "scan.cxi"]], judged


def rotation_scene(maker: Any, arguments: dict[str, Any], joint: bool, folder: Path) -> Any:
    maker.write(folder, **arguments)
    truth = dict(np.load(folder / "truth.npz"))
    size = (truth["deltas"] if maker is specimens else truth["delta"]).shape[-1]
    inputs = sorted(folder.glob("*.nx")) or [*folder.glob("*.cxi"), "--angles", folder / "angles.txt"]
    shape = "--size", size, "--rows", size

    def judged(output: Path) -> tuple[float, int]:
        with bh_solvers.load_volume(output) as volume:
            error = maker.error(volume.delta[:], truth if maker is specimens else truth["delta"])
            return error, len(volume.warnings)

    if joint:
        return [["joint", *inputs, *shape]], judged
    return [["series", *inputs, "-o", folder / "series.h5"], ["tomo", folder / "series.h5", *shape]], judged


def scenes(group: str, seeds: range) -> Iterator[tuple[str, Scene]]:
    """A gallery takes a tenth as many seeds as the drawn scans, and the rotations a fifth."""
    if group == "drawn":
        yield from ((str(seed), partial(scan_scene, beamline, drawn.scan(seed))) for seed in seeds)
    for seed in seeds[::10] if group in ("gallery", "beamline") else ():
        maker = gallery if group == "gallery" else beamline
        for case, arguments in maker.CASES.items():
            yield f"{case} {seed}", partial(scan_scene, maker, arguments | {"seed": seed})
    for seed in seeds[::5] if group == "rotations" else ():
        yield str(seed), partial(rotation_scene, specimens, drawn.rotation(seed), True)
    for seed in seeds[::5] if group == "series" else ():
        yield str(seed), partial(rotation_scene, volumes, {"n": 64, "angles": 80, "seed": seed}, False)


def score(commands: list[list[Any]], judged: Any, output: Path, flags: list[str], without: str = "") -> Score:
    """A refusal counts as an error of one."""
    output.unlink(missing_ok=True)
    with contextlib.ExitStack() as stack:
        for name, value in MECHANISMS.get(without, {}).items():
            stack.enter_context(patch(f"bh_solvers.{name}", value))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        began = time.process_time()
        for words in commands:
            ending = [] if "-o" in words else ["-o", output]
            command([*map(str, [*words, *ending, "--threads", 1, "--no-picture", *flags])])
        seconds = time.process_time() - began
    return Score(*(judged(output) if output.exists() else (1.0, 1)), seconds)


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    groups = "drawn", "gallery", "beamline", "rotations", "series"
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups[:2])
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 120), metavar=("FIRST", "END"))
    parser.add_argument("--without", nargs="+", choices=MECHANISMS, default=[])
    parser.add_argument("flags", nargs="*", metavar="FLAG")
    asked, summary, gains = parser.parse_args(), [], []
    print("| group | scene | without | error | warnings | CPU s |\n" + "|---" * 6 + "|")
    for group in asked.groups:
        scores: dict[str, list[Score]] = {without: [] for without in ("", *asked.without)}
        for name, scene in scenes(group, range(*asked.seeds)):
            with tempfile.TemporaryDirectory() as folder:
                made = scene(Path(folder))
                for without, found in scores.items():
                    found.append(last := score(*made, Path(folder, "out.h5"), asked.flags, without))
                    figures = f"{last.error:.4f} | {last.warnings} | {last.seconds:.1f}"
                    print(f"| {group} | {name} | {without} | {figures} |", flush=True)
        errors, warnings, seconds = np.transpose(scores.pop(""))
        summary.append(
            [group, geometric_mean(errors), errors.max(), np.count_nonzero(warnings), seconds.sum()]
        )
        for without, found in scores.items():
            ratios, took = np.transpose(found)[0] / errors, np.transpose(found)[2].sum() / seconds.sum()
            gains.append([group, without, geometric_mean(ratios), ratios.min(), ratios.max(), took])
    columns = ["group", "geometric mean", "worst", "scenes with a warning", "CPU s"]
    print(f"\n{Table('Errors', columns, summary).markdown()}")
    if gains:
        columns = ["group", "without", "error, geometric mean", "least", "most", "CPU time"]
        print(f"\n{Table('Without a mechanism, over the same run with it', columns, gains).markdown()}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
