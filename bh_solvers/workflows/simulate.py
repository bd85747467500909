"""Write a simulated scan, or a rotation series, with its truth."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.memory import available_memory
from bh_solvers.io.outputs.atomic import check_output, make_folder, replacing
from bh_solvers.io.outputs.claims import claimed
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.io.outputs.nxtomo_writer import save_nxtomo
from bh_solvers.quantities import format_bytes
from bh_solvers.report.progress import Display
from bh_solvers.settings import flag
from bh_solvers.simulation.holograms import simulate_holograms
from bh_solvers.simulation.phantoms import DELTA_BETA
from bh_solvers.simulation.rotation import simulate_series
from bh_solvers.simulation.scans import PIXEL_SIZE_M, simulate


class _ForScan(TypedDict, total=False):
    flat: bool
    far_field: bool
    probe_modes: int
    probe_variation: float
    flux_drift: float
    background: float
    beam_drift: float
    blur: float


class _ForSeries(TypedDict, total=False):
    jitter: float
    axis_offset: float
    planes: int


class SimulationKeywords(_ForScan, _ForSeries, total=False):
    size: int
    seed: int
    frames: int
    photons: float
    position_error: float
    angles: int


_SCAN_ONLY, _SERIES_ONLY, _OPTIONS = (x.__annotations__ for x in (_ForScan, _ForSeries, SimulationKeywords))


def write_simulation(
    output: Path, options: Mapping[str, Any], overwrite: bool, display: Display
) -> list[Path]:
    """A scan, or with `angles` a folder of them. Returns their files."""
    given = {name: value for name, value in options.items() if value is not None}
    series = "angles" in given
    for name in given:
        if name not in _OPTIONS:
            raise InputError(f"there is no option {name!r}; there are {', '.join(_OPTIONS)}")
        if name in (_SCAN_ONLY if series else _SERIES_ONLY):
            wanted = "a single scan: leave out --angles" if series else "a series: add --angles N"
            raise InputError(f"{flag(name)} is for {wanted}")
    if "planes" in given:
        return _write_planes(output, given, overwrite, display)
    if "probe_modes" in given:
        given["modes"] = given.pop("probe_modes")
    return (_write_series if series else _write_scan)(output, given, overwrite, display)


def _write_scan(output: Path, options: dict[str, Any], overwrite: bool, display: Display) -> list[Path]:
    check_output(output)
    truth_path = output.with_suffix(".truth.npz")
    size = options.get("size", 256)
    _check_fits(size**2 * (4 * options.get("frames", 100) + 400 * options.get("modes", 1)))
    with claimed({output: "simulated scan", truth_path: "truth"}, (), overwrite=overwrite):
        scan, truth = simulate(**options)
        save_cxi(scan, output)
        region = [(axis.start, axis.stop) for axis in truth.region]
        _save_truth(truth_path, vars(truth) | {"region": region, "pixel_size_m": scan.pixel_size_m})
    count, rows, columns = scan.frames.shape
    flags = " --far-field" if scan.far_field else ""
    display.say(f"Wrote {output} ({count} frames of {rows} × {columns}) and {truth_path}.")
    display.say(f"Next: bh-ptycho reconstruct {_quoted(output)}{flags} -o result.h5")
    return [output]


def _write_series(folder: Path, options: dict[str, Any], overwrite: bool, display: Display) -> list[Path]:
    size = options.get("size", 128)
    _check_fits(size**2 * (12 * size + 4 * options.get("frames", 16)) + 1000 * options["angles"])
    series = simulate_series(**options)
    make_folder(folder)
    scans = [folder / f"scan_{index}.cxi" for index in range(len(series))]
    angles_path, truth_path = folder / "angles.txt", folder / "truth.npz"
    if stale := sorted(set(folder.glob("scan_*.cxi")) - set(scans)):
        raise InputError(f"{stale[0]} would be taken for a part of the new series: choose an empty folder")
    outputs = dict.fromkeys(scans, "simulated scan") | {angles_path: "text", truth_path: "truth"}
    with claimed(outputs, (), overwrite=overwrite):
        with display.task("angle", len(scans)) as update:
            for index, path in enumerate(scans):
                save_cxi(series.scan(index), path)
                update(index + 1, path.name)
        with replacing(angles_path) as temporary:
            temporary.write_text("".join(f"{angle:.6f}\n" for angle in series.angles))
        volumes = {"delta": series.delta(), "beta": series.beta(), "pixel_size_m": PIXEL_SIZE_M}
        _save_truth(truth_path, volumes | {"offsets": series.offsets, "probe": series.probe})
    display.say(f"Wrote {len(scans)} scans, {angles_path.name} and {truth_path.name} in {folder}.")
    display.say(
        f"Next: bh-ptycho series {_quoted(folder)}/scan_*.cxi --angles {_quoted(angles_path)} -o series.h5"
    )
    return scans


def _write_planes(folder: Path, options: dict[str, Any], overwrite: bool, display: Display) -> list[Path]:
    for name in options.keys() & {"frames", "position_error"}:
        raise InputError(
            f"{flag(name)} is for scans, and --planes have one frame at each angle: see --jitter"
        )
    size = options.get("size", 128)
    _check_fits(size**2 * (12 * size + 12 * options["angles"] + 1000))
    made = simulate_holograms(**options)
    make_folder(folder)
    paths, truth_path = (
        [folder / f"plane_{j + 1}.nx" for j in range(len(made.distances))],
        folder / "truth.npz",
    )
    if stale := sorted(set(folder.glob("plane_*.nx")) - set(paths)):
        raise InputError(f"{stale[0]} would be taken for one of the new planes: choose an empty folder")
    with claimed(dict.fromkeys(paths, "simulated scan") | {truth_path: "truth"}, (), overwrite=overwrite):
        with display.task("plane", len(paths)) as update:
            for count, (plane, path) in enumerate(zip(made, paths, strict=True), 1):
                save_nxtomo(plane, made.series.angles, path)
                update(count, path.name)
        volumes = {"delta": made.series.delta(), "beta": made.series.beta(), "pixel_size_m": PIXEL_SIZE_M}
        _save_truth(truth_path, volumes | {"windows": made.windows, "probe": made.series.probe})
    ratio = f" --fix-delta-beta {DELTA_BETA:g}" * (len(paths) == 1)
    display.say(f"Wrote {', '.join(path.name for path in paths)} and {truth_path.name} in {folder}.")
    display.say(f"Next: bh-ptycho joint {_quoted(folder)}/plane_*.nx{ratio} -o volume.h5")
    return paths


def _check_fits(needed: int) -> None:
    if needed > (free := available_memory()):
        needed = min(needed, 10**300)  # what a float holds
        raise InputError(
            f"this simulation needs about {format_bytes(needed)}, and {format_bytes(free)} are free: "
            "lower --size or --frames"
        )


def _save_truth(path: Path, arrays: dict[str, Any]) -> None:
    present = {name: array for name, array in arrays.items() if array is not None}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=1, **present)


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))
