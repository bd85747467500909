"""The image's exact scale in the near field, which descent finds only after hundreds of iterations.

A curved probe magnifies the object's pattern. By Fresnel's scaling theorem, a smaller object with closer
positions then gives the same frames, but for a change of the distance by the same factor. So the residual
is asked for the distance that it prefers along each axis, and the point is rescaled to need the stated one.
"""

import math
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import with_offsets
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.trials import spread_frames
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.noise import intensity_of, overlap
from bh_solvers.model.problem import ModelExpansion
from bh_solvers.model.waves import Waves
from bh_solvers.operators import FresnelPropagator
from bh_solvers.operators.propagation import fast_length

_FIRST, _SPACING = 14, 1.45  # iterations, and their ratio; between two the fit must take up the last change
_CALM = 0.08  # radians in an iteration; while slow phase moves more, the residual says little of the scale
_FRAMES = 6
_ESTIMATOR_GAIN = 0.7  # of a zoom is found; the rest is aliased, or object and probe have taken it up
_USUAL = 0.6  # radians at a frame's edge: the curvature in a beam's own phase, which the first probe lacks
_ALIKE = 60  # pixels that count as one, since an unfinished fit leaves a residual that is not noise
_MOST = 2e-2  # More is a wrong distance. Rescaling would hide it in an image of the wrong size.
_SLACK = 3  # standard errors of the scale that the scan's own positions give
_WORTH = 0.003  # radians by which the image must change


def is_due(iteration: int, movement: float) -> bool:
    """movement: the rms turn of the object's phase in the last iteration."""
    rounds = round(math.log(max(iteration / _FIRST, 1), _SPACING))
    return iteration == round(_FIRST * _SPACING**rounds) and movement < _CALM


def usual_zoom(fresnel: float, detector: tuple[int, ...]) -> float:
    """The rms zoom that a beam's own curvature causes."""
    return _USUAL * abs(fresnel) / (np.pi * math.prod(detector) / 4)


def zoom_of(setup: Setup, here: ModelExpansion, nominal: np.ndarray) -> np.ndarray | None:
    """The symmetric (2, 2) matrix by which the image is too large, or None if it is to stay.

    Every rank must call it.
    """
    positions = setup.gathered({"positions": here.point["positions"]})["positions"]
    zoom, slope = _from_residual(setup, here)
    used, size = setup.store.counts > 0, np.linalg.norm(zoom, 2)
    reach = math.sqrt(np.square(setup.experiment.detector).mean() / 12 + positions[used].var(0).mean())
    nominal = with_offsets(setup.scan, nominal, positions) if setup.scan.table else nominal
    if size * reach * slope > _WORTH and size < _MOST and _suits(zoom, positions[used], nominal[used]):
        return zoom
    return None


def _from_residual(setup: Setup, here: ModelExpansion) -> tuple[np.ndarray, float]:
    """The zoom, by least squares on a few frames, and the object's rms slope per pixel.

    At fixed waves D probe and D object, a distance longer by Z adds i fresnel ∇probeᵀ Z ∇object / 2π to the
    exit wave. The frames' edges are left out, since they are the last to fit.
    """
    model, point, own, kernels = here.model, here.point, setup.store.own, setup.algebra.kernels
    chosen = [k - own.start for k in spread_frames(setup, _FRAMES).tolist() if own.start <= k < own.stop]
    sweeper, xp = model.sweeper.only(chosen), kernels.xp
    waves, sample = Waves(model.stages, point, sweeper), [s.place for s in model.stages].index("sample")
    inside, still = (0, *(slice(n // 8, n - n // 8) for n in setup.store.shape[1:])), waves.on_device({})
    patches = kernels.empty((3, 1, *point["probe"].shape[1:]), np.complex64)
    sums, powers, pixels = xp.zeros((4, 4)), xp.zeros(3), 0
    for chunk in sweeper.in_turn():
        for patch, order in zip(patches, ((0, 0), (1, 0), (0, 1)), strict=True):
            setup.experiment.shifter.forward(point["object"], point["positions"][chunk.frames], patch, order)
        powers += xp.stack([xp.asarray(kernels.dot(patch, patch)) for patch in patches])
        path, measured = waves.forward(chunk), xp.asarray(model.amplitudes[chunk.frames])[inside]
        (down, across), good = _slopes(kernels, path[sample]), measured >= 0
        modulus, factor = xp.sqrt(intensity_of(path[-1])[inside]), 0.5j / np.pi * setup.grid.fresnel
        changes = down * patches[1], down * patches[2] + across * patches[1], across * patches[2]
        changed = (waves.onwards(chunk, path, sample + 1, factor * change, still) for change in changes)
        rows = [
            overlap(path[-1], change)[inside] * good / (modulus + np.float32(1e-20)) for change in changed
        ]
        flux = (measured * good).sum() / ((modulus * good).sum() + 1e-30)
        table = xp.stack([*rows, (measured - flux * modulus) * good]).reshape(4, -1).astype(np.float64)
        sums, pixels = sums + table @ table.T, pixels + table.shape[1]
    totals = setup.comm.sum(np.r_[kernels.to_host(sums).ravel(), kernels.to_host(powers), pixels])
    sums, powers, pixels = totals[:16].reshape(4, 4), totals[16:19], totals[19]
    usual = usual_zoom(setup.grid.fresnel, setup.experiment.detector)
    prior = _ALIKE * sums[3, 3] / pixels / usual**2 + 1e-30
    yy, yx, xx = np.linalg.solve(sums[:3, :3] + prior * np.eye(3), sums[:3, 3]) / _ESTIMATOR_GAIN
    return np.array([[yy, yx], [yx, xx]]), math.sqrt(powers[1:].mean() / (powers[0] + 1e-30))


def _slopes(kernels: Any, image: Any) -> list[Any]:
    slopes = [2j * np.pi * np.fft.fftfreq(fast_length(n)) for n in image.shape[-2:]]
    found = [kernels.empty(image.shape, image.dtype) for _ in slopes]
    for axis, out in enumerate(found):
        kernels.convolve(image, *(kernels.LineFilter(s ** (i == axis)) for i, s in enumerate(slopes)), out)
    return found


def _suits(zoom: np.ndarray, positions: np.ndarray, nominal: np.ndarray) -> bool:
    """Whether the rescaled positions fit the scan's own, as far as the scatter between them can tell."""
    found, stated = positions - positions.mean(0), nominal - nominal.mean(0)
    before, after = (np.square(each - stated).sum() for each in (found, found - found @ zoom))
    scatter = np.square(found - stated @ np.linalg.lstsq(stated, found, rcond=None)[0]).mean()
    return bool(after < before + _SLACK**2 * scatter)


def rescaled(setup: Setup, point: Blocks, direction: Blocks, zoom: np.ndarray) -> tuple[Blocks, Blocks]:
    """The point without this zoom, and a direction in the detector's plane carried along.

    Object and probe both get the same curvature on the detector. The object then loses it again, and has
    only shrunk. Nothing is interpolated.
    """
    kernels, fresnel = setup.algebra.kernels, setup.grid.fresnel
    positions, xp = point["positions"], kernels.xp
    mean = setup.comm.sum(positions.sum(0)) / len(setup.store.counts)
    middle, shrink = (np.array(point["probe"].shape[1:]) - 1) / 2, np.eye(2) - zoom
    curvature = zoom / fresnel
    obj = curved(kernels, fresnel, point["object"], mean + middle, curvature)
    obj *= _lens(xp, obj.shape, mean + middle, -curvature @ np.linalg.inv(shrink))
    obj *= np.float32(np.linalg.det(shrink) ** 0.5)
    probe = xp.stack([curved(kernels, fresnel, mode, middle, curvature) for mode in point["probe"]])
    turned = direction["probe"] * _lens(xp, probe.shape[1:], middle, curvature)
    found = {"object": obj, "probe": probe, "positions": mean + (positions - mean) @ shrink}
    return point | found, direction | {"probe": turned}


def curved(kernels: Any, fresnel: float, image: Any, centre: np.ndarray, curvature: np.ndarray) -> Any:
    """Through a lens in the detector's plane and back, on a grid that holds all of the image's light."""
    rows, columns = (fast_length(n + math.ceil(abs(fresnel)) + 1) for n in image.shape)
    wide = rows - image.shape[0] % 2, columns - image.shape[1] % 2
    back = FresnelPropagator(wide, image.shape, -fresnel, lengths=(rows, columns))
    wave, out = kernels.empty(wide, image.dtype), kernels.empty(image.shape, image.dtype)
    back.adjoint(image, wave)
    wave *= _lens(kernels.xp, wide, centre + np.subtract(wide, image.shape) / 2, curvature)
    back.forward(wave, out)
    return out


def _lens(xp: Any, shape: tuple[int, ...], centre: np.ndarray, curvature: np.ndarray) -> Any:
    """exp(iπ xᵀ curvature x), with x in pixels from the centre."""
    y, x = (xp.asarray((np.arange(n) - c).astype(np.float32)) for n, c in zip(shape, centre, strict=True))
    (yy, yx), (_, xx) = (np.pi * curvature).tolist()
    angle, out = y[:, None] * (yy * y[:, None] + 2 * yx * x) + xx * x * x, xp.empty(shape, np.complex64)
    out.real, out.imag = xp.cos(angle), xp.sin(angle)
    return out
