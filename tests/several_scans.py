"""Several scans of one object, from the reference's instruments, and how far a result is from the truth."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from skimage.restoration import unwrap_phase

import bh_solvers
from bh_solvers.analysis.matching import match
from bh_solvers.analysis.phase import lit_part
from tests.reference import beamline, far_beamline, gallery


class Scene(NamedTuple):
    """error(result): in radians. positions: the true ones of all frames, up to an offset."""

    scans: list[bh_solvers.Scan]
    error: Callable[[bh_solvers.Result], float]
    positions: np.ndarray


def _far(folder, truth):
    count = len(list(folder.glob("scan_*.cxi")))
    scans = [bh_solvers.load(folder / f"scan_{i}.cxi", far_field=True) for i in range(count)]
    return Scene(
        scans, lambda r: far_beamline.image_error(r.object, r.positions, truth), truth["true_positions"]
    )


def far_case(folder: Path, seed, case, **changes):
    return _far(folder, far_beamline.CASES[case](folder, np.random.default_rng(seed), **changes))


def far_mosaic(
    folder: Path, seed, shape=(2, 2), widths=(0.33,), photons=(1e6,), pitch=48, side=64, limit=2**31
):
    """The tiles take the beam's widths and the photons in turn."""
    rng, scans = np.random.default_rng(seed), []
    for i, place in enumerate(np.ndindex(*shape)):
        stated = far_beamline.spiral(side, side) + pitch * (place - (np.array(shape) - 1) / 2)
        scans.append(
            (stated, rng.uniform(-6, 6, 2), widths[i % len(widths)], photons[i % len(photons)], limit)
        )
    return _far(folder, far_beamline._one_object(folder, rng, scans))


def near_mosaic(
    seed, n=128, shape=(1, 2), sample=gallery.texture, strength=0.5, faults=beamline.IDEAL, flats=True,
    other_beam=0.0, jump=0.0,
):  # fmt: skip
    """Tiles of 16 frames that are 0.56 frames apart and up to 6 pixels off. Every second has half the flux.

    other_beam: the strength of a pattern that each scan's beam has to itself. jump: pixels that it moves.
    """
    rng, fine, distance = np.random.default_rng(seed), beamline.FINE, 4.3e-3 * n / 1024
    fresnel = beamline.WAVELENGTH * distance / beamline.PIXEL**2
    camera = beamline.Instrument(rng, n, fresnel, 2e4, faults)
    window, size = fine * camera.side, camera.side + int(0.56 * n * max(shape)) + 32
    truth, beam = sample(rng, fine * size, fine * n, strength), beamline.Beam(rng, window, n, faults["drift"])
    spectrum, scans, true = fft.fft2(truth.astype(np.complex64)), [], []
    for i, place in enumerate(np.ndindex(*shape)):
        own, camera.photons = beamline.Beam(rng, window, n, 0).at(0) ** other_beam, 2e4 / (1 + i % 2)

        def frame(time, seen=1.0, i=i, own=own):
            moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(beam.at(time)), (fine * jump * i, 0)))
            return camera.frame(moved * own * seen, fresnel, time)

        steps = np.array([*np.ndindex(4, 4)]) / 1.5 - 1 + rng.uniform(-0.3, 0.3, (16, 2))
        corners = n * (0.08 * steps + 0.56 * (place - (np.array(shape) - 1) / 2)) + (size - camera.side) / 2
        views = (fft.ifft2(ndimage.fourier_shift(spectrum, -fine * at))[:window, :window] for at in corners)
        frames = np.array([frame(*each) for each in zip(np.linspace(0.1, 0.9, 16), views, strict=True)])
        flat, offset = np.array([frame(time) for time in (0, 0.02, 0.04, 0.96, 0.98, 1)]), 10 * i
        scans.append(
            bh_solvers.Scan(
                frames + offset, corners + rng.uniform(-0.5, 0.5, (16, 2)) + rng.uniform(-6, 6, 2),
                flat=flat + offset if flats else None, dark=[camera.dark() + offset for _ in range(6)],
                pixel_size_m=beamline.PIXEL, wavelength_m=beamline.WAVELENGTH, distance_m=distance,
            )
        )  # fmt: skip
        true.append(corners + (camera.side - n) / 2)
    true, truth = np.concatenate(true), beamline.coarse(truth)

    def error(result):
        """Between the middle halves of the outermost frames, less a plane and a translation."""
        first, end = np.rint([true.min(0) + n / 4, true.max(0) + 3 * n / 4]).astype(int)
        wanted, rim = truth[tuple(map(slice, first, end))], (result.probe.shape[-1] - n) / 2
        found = match(result.object, first + np.median(result.positions + rim - true, 0), wanted)
        wrong = unwrap_phase(np.angle(found * wanted.conj()), rng=0).ravel()
        plane = np.column_stack([np.ones(wrong.size), *np.indices(wanted.shape).reshape(2, -1)])
        return float(np.std(wrong - plane @ np.linalg.lstsq(plane, wrong, rcond=None)[0]))

    return Scene(scans, error, true)


def cut_in_two(scan, first, whole):
    """The frames that are not among the `first` get an offset of 5 pixels, and lose half of their photons.

    The error is the difference from the result of the `whole` scan, where that is well lit.
    """
    frames = np.asarray(scan.frames[:])
    dim = np.where(frames > 0, np.random.default_rng(0).binomial(frames.clip(0).astype(int), 0.5), frames)
    scans = [
        replace(scan, frames=frames[first], positions=scan.positions[first]),
        replace(scan, frames=dim[~first], positions=scan.positions[~first] + [3, 4]),
    ]
    true, lit = np.concatenate([whole.positions[first], whole.positions[~first]]), lit_part(whole, 1, 0.3)
    [box] = ndimage.find_objects(lit.astype(int))

    def error(result):
        corner = [axis.start for axis in box] + np.median(result.positions - true, 0)
        found = match(result.object, corner, whole.object[box], lit[box].astype(float))
        return float(np.angle(found * whole.object[box].conj())[lit[box]].std())

    return Scene(scans, error, true)
