"""The benchmarks' scans, as we take them and as a peer is handed them."""

import bz2
import io
from pathlib import Path
from typing import Any

import numpy as np

import bh_solvers
from benchmarks.bench import Bench

P25, SIEMENS, FOCUS = "p25_near_field.cxi", "siemens-star-small.npz.bz2", "3.65mm"
Arrays = dict[str, Any]
"""For a peer: frames, good, object_start, probe_start, positions (of the probe's first pixel on the object),
and in the near field wavelength, pixel and distance. The probe has the shape of a frame."""


def scene(bench: Bench, size: int, position_error: float = 0.0) -> Arrays:
    """reference/scene.py with seed 0. It is kept, because the largest takes a while."""
    make, path = bench.reference("scene").make, bench.file("scans", f"scene-{size}-{position_error:g}.npz")
    if not path.exists():
        np.savez(path.with_suffix(".part.npz"), **make(size, 0, position_error))
        path.with_suffix(".part.npz").replace(path)
    with np.load(path) as stored:
        return {name: stored[name][()] for name in stored}


def scan_of(made: Arrays) -> bh_solvers.Scan:
    """Only what a detector and a stage would give: we make our own start, and that time counts."""
    lengths = {
        "pixel_size_m": made["pixel"],
        "wavelength_m": made["wavelength"],
        "distance_m": made["distance"],
    }
    return bh_solvers.Scan(made["frames"], made["positions"], flat=made["flat"], **lengths)


def scene_for_peers(made: Arrays) -> Arrays:
    """With the paper's start. Peers have no probe wider than a frame, so frames get a masked rim."""
    side = made["frames"].shape[-1]
    rim = (len(made["probe_start"]) - side) // 2
    frames = np.pad(made["frames"], ((0, 0), (rim, rim), (rim, rim)))
    return made | {"frames": frames, "good": np.pad(np.ones((side, side), bool), rim), "side": side}


def usual(bench: Bench, size: int, seed: int) -> tuple[Arrays, bh_solvers.Scan]:
    """The case `usual` of reference/beamline.py, and its scan as we read it from its file."""
    beamline, path = bench.reference("beamline"), bench.file("scans", f"usual-{size}-{seed}.cxi")
    made = beamline.make(size, seed)
    beamline.write(path, made)
    return made, bh_solvers.load(path)


def usual_for_peers(bench: Bench, made: Arrays) -> Arrays:
    """Less the dark frames' mean, and with the start that reference/scene.py makes, from the flats' mean."""
    scene, dark = bench.reference("scene"), made["darks"].mean(0)
    frames, flat = (np.maximum(counts - dark, 0) for counts in (made["frames"], made["flats"].mean(0)))
    side, rim = len(flat), len(flat) // 16
    corners = made["positions"] + (len(made["true_probe"]) - side) / 2
    start = made | {"frames": frames, "positions": corners - rim, "probe_start": np.pad(flat, rim)}
    fresnel = made["wavelength"] * made["distance"] / made["pixel"] ** 2
    obj = scene.paganin(frames / flat, corners, len(made["true_object"]), fresnel)
    back, edge = scene.model_of(start).backpropagate(np.sqrt(flat)[None])[0], 3 * rim // 2
    probe = np.pad(back[edge:-edge, edge:-edge], edge, "symmetric") * scene.taper(len(back), rim)
    return scene_for_peers(
        start | {"object_start": obj.astype(np.complex64), "probe_start": probe.astype(np.complex64)}
    )


def p25(bench: Bench) -> bh_solvers.Scan:
    return bh_solvers.load(bench.data(P25), focus_distance=FOCUS)


def p25_for_peers(bench: Bench) -> Arrays:
    """A blank object and the back-propagated mean frame. The beam ends within the detector: no rim."""
    scan = p25(bench)
    model, (obj, probe, positions), _, _ = bench.reference("measured").load(
        0, bench.data("p25_near_field.cxi")
    )
    return {
        "frames": model.d**2,
        "good": model.w > 0,
        "object_start": obj,
        "probe_start": probe,
        "positions": positions,
        "wavelength": scan.wavelength_m,
        "pixel": scan.pixel_size_m,
        "distance": scan.distance_m,
    }


def siemens_for_peers(path: Path) -> Arrays:
    """A blank object with a margin of 20 pixels, and the file's first mode scaled for an unnormalised FFT."""
    stored = np.load(io.BytesIO(bz2.decompress(path.read_bytes())))
    frames, positions = stored["data"][0].astype(np.float32), stored["scan"][0].astype(float)
    probe = stored["probe"].reshape(-1, *frames.shape[1:])[0]
    positions += 20 - positions.min(0)
    return {
        "frames": frames,
        "good": np.ones(frames.shape[1:], bool),
        "object_start": np.ones(np.ceil(positions.max(0)).astype(int) + probe.shape + 20, np.complex64),
        "probe_start": probe * np.sqrt(frames.mean(dtype=float) / np.vdot(probe, probe).real),
        "positions": positions,
    }
