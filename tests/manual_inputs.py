"""Small simulated files with the names that the manual's examples use."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import tifffile

import bh_solvers
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.simulation.scans import simulate
from tests.io.scan_forms import write
from tests.tomo.radiography import exposed, grainy_tube

SIZE, ANGLES = 32, 8
BRIEF = {"iterations": 8, "threads": 1, "picture": False}
# The geometry of P25, which the examples give as options.
WAVELENGTH, DISTANCE, PITCH, FOCUS = 1.23984e-9 / 12.658, 1.12, 55e-6, 3.65e-3
DEGREES = np.arange(24) * 7.5


def _cone_beam():
    """Frames, and (x, y) in metres."""
    zoom = (FOCUS + DISTANCE) / FOCUS
    scan, _ = simulate(SIZE, fresnel=WAVELENGTH * DISTANCE * zoom / PITCH**2)
    return scan.frames.astype("u4"), scan.positions[:, ::-1] * PITCH / zoom


def _table(path, xy):
    np.savetxt(path, 1e6 * xy, delimiter=",", header="x (um),y (um)", comments="")


def p25(path):
    (frames, xy), detector = _cone_beam(), "entry_1/instrument_1/detector_1"
    geometry = {"distance": DISTANCE, "x_pixel_size": PITCH, "y_pixel_size": PITCH, "data": frames}
    contents = {f"{detector}/{name}": value for name, value in geometry.items()}
    contents["entry_1/instrument_1/source_1/energy"] = 12658 * 1.602177e-19
    contents["entry_1/sample_1/geometry_1/translation"] = np.pad(xy, [(0, 0), (0, 1)])
    write(path, contents | {"cxi_version": 160})


def eiger(path):
    contents = {
        "entry/instrument/beam/incident_wavelength": (WAVELENGTH, "m"),
        "entry/instrument/detector/detector_distance": (DISTANCE, "m"),
        "entry/instrument/detector/x_pixel_size": (PITCH, "m"),
    }
    write(path, contents | {"entry/data/data_000001": _cone_beam()[0]})


def _tiffs(folder, **stacks):
    folder.mkdir()
    for name, images in stacks.items():
        for index, image in enumerate(images):
            tifffile.imwrite(folder / f"{name}_{index}.tif", image)


def frames(folder):
    images, xy = _cone_beam()
    _tiffs(folder, frame=images)
    _table(folder / "positions.csv", xy)


def any_scan(path):
    scan, _ = simulate(SIZE, far_field=True, frames=30)
    y, x = scan.positions.T * WAVELENGTH * DISTANCE / (SIZE * PITCH)
    contents = {"images": scan.frames + 10, "dark": np.full((SIZE, SIZE), 10), "x": (x, "m"), "y": (y, "m")}
    write(path, {f"scan/{name}": value for name, value in contents.items()})


def _radiographs():
    return exposed(grainy_tube(SIZE, 8, DEGREES, [(3.5, 15.5)] * len(DEGREES), radius=0.35, grain=0.06))


def any_radiographs(path):
    write(
        path,
        dict(zip(("scan/images", "open", "shut"), _radiographs(), strict=True)) | {"scan/theta": DEGREES},
    )


def nxtomo(path):
    stacks = _radiographs()
    keys = np.repeat([0, 1, 2], [len(each) for each in stacks])
    contents = {
        "definition": "NXtomo",
        "instrument/detector/data": np.concatenate(stacks),
        "instrument/detector/image_key": keys,
        "sample/rotation_angle": (np.pad(DEGREES, (0, len(keys) - len(DEGREES))), "degree"),
    }
    write(path, {f"entry/{name}": value for name, value in contents.items()})
    with h5py.File(path, "r+") as file:
        file["entry"].attrs["NX_class"] = "NXentry"


def _repeat(path, offset):
    """Of one sample, with its own noise."""
    scan, rng = simulate(48, photons=1e6)[0], np.random.default_rng(offset)
    counts = {name: rng.poisson(0.01 * getattr(scan, name)) for name in ("frames", "flat")}
    save_cxi(replace(scan, **counts, positions=scan.positions + offset), path)


def series(path):
    scans = sorted(made("scans", path.parent).glob("*.cxi"))
    angles = path.parent / "scans/angles.txt"
    bh_solvers.reconstruct_series(scans, angles, path, probe_iterations=15, **BRIEF).close()


def result(path):
    bh_solvers.save_result(
        bh_solvers.reconstruct(bh_solvers.load(made("scan.cxi", path.parent)), threads=1), path
    )


MAKERS = {
    "scan.cxi": lambda path: bh_solvers.simulate(path, size=48),
    "far.cxi": lambda path: bh_solvers.simulate(path, size=SIZE, far_field=True, frames=30),
    "first.cxi": lambda path: _repeat(path, 0),
    "second.cxi": lambda path: _repeat(path, 3),
    "scans": lambda path: bh_solvers.simulate(path, size=SIZE, angles=ANGLES, frames=5),
    "planes": lambda path: bh_solvers.simulate(path, size=SIZE, angles=ANGLES, planes=2),
    "p25_near_field.cxi": p25,
    "scan_master.h5": eiger,
    "xy.csv": lambda path: _table(path, _cone_beam()[1]),
    "frames": frames,
    "reconstruct any.h5": any_scan,
    "tomo any.h5": any_radiographs,
    "scan.nx": nxtomo,
    "tiffs": lambda path: _tiffs(path, **dict(zip(("view", "flat", "dark"), _radiographs(), strict=True))),
    "theta.txt": lambda path: np.savetxt(path, DEGREES),
    "result.h5": result,
    "series.h5": series,
    "volume.h5": lambda path: bh_solvers.reconstruct_volume(made("series.h5", path.parent), path).close(),
    "examples": lambda path: shutil.copytree(Path(__file__).parents[1] / "examples", path),
}
"""By the name of a file or folder. Where that depends on the command, the command comes first."""


def made(name, folder):
    if not (folder / name).exists():
        MAKERS[name](folder / name)
    return folder / name
