"""The preconditioner of object and probe in the detector's plane.

There a frame is nearly the product of the two waves, so it measures their moduli directly. A phase of
frequency f in one wave shows only as it moves the other's pattern by ± fresnel · f pixels.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from bh_solvers.kernels.plain import TAPS, coarse_shape
from bh_solvers.model.detector_plane.turning import Wave
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stages.probe import MODE_FLOOR

_SAMPLES = 24  # pixels a side from which a pattern's contrast is estimated
_LAGS = 6
_LIGHT_FLOOR = 0.1  # of the typical illumination, as in the sample's plane
_LEAST_CONTRAST = 0.08  # A smaller curvature of fast phase holds only for steps that are too short to matter.
_PER_NOISE = 10  # More of it for each unit of the noise's misfit, so that a dim scan's noise is fitted late.
_RIM = 5  # Beside the detector, only a fifth or so of the probe's scattered light is measured.
_CAUTION = 3  # on the light beside the detector; it shortens the steps in detail that few frames have seen
_SPREAD = 0.1  # cycles per pixel, typical of a beam's pattern: light is scattered by fresnel times that
_SPILT_FLOOR = 0.02  # of the typical illumination
_SMOOTH = 3  # makes up for what the blur takes
_BLUR = np.array([[0, 1, 4, 6, 4, 1, 0, 0]]) / 16  # centred on tap 3; twice it halves an eighth of a cycle
_SLOW = {"object": 1.5, "probe": 1.2}  # Slow phase at the field's edge is held from one side only.
_LIMIT = {"object": 100, "probe": 10}  # of the slow phase's gain, over the frame's side
_DAMPING = {"object": 1.0, "probe": 0.4}  # of phase at the Nyquist frequency, which mostly fits misfit
_HOLDING = 4  # frames; a flat of more weight holds the probe, so the object's slow phase may go further


class PlaneScaling:
    """At one point. All of it stays on the device.

    waves: of object and probe. noise: the misfit that the frames' noise alone leaves, or more.
    """

    def __init__(
        self, lighting: Lighting, waves: Mapping[str, list[Wave]], detector: tuple[int, ...], noise: float
    ) -> None:
        assert lighting.fresnel
        self._lighting, self._waves, self._side = lighting, waves, min(detector)
        self._xp, self._fresnel = lighting.algebra.kernels.xp, abs(lighting.fresnel)
        self._least_contrast = _LEAST_CONTRAST + _PER_NOISE * noise
        longest = max(min(self._fresnel / 2, self._side / 4), 1)
        self._lags = np.unique(np.rint(np.geomspace(1, longest, _LAGS)).astype(int))
        factor, window = lighting.grid.factor, waves["probe"][0].image.shape
        rows, columns = (
            (abs(factor * self._xp.arange(nodes) - (m - 1) / 2) - n / 2).clip(0).astype(np.float32)
            for nodes, m, n in zip(lighting.power.shape, window, detector, strict=True)
        )
        self._on_detector = ((rows[:, None] < factor) & (columns < factor)).astype(np.float32)
        self._beyond = rows[:, None] + columns  # pixels to the detector

    def object(self, gradient: Any, flat_weight: float) -> Any:
        lighting, contrast = self._lighting, self._contrast("probe", self._lighting.power)
        measured, fast = lighting.on_object(lighting.power * self._on_detector), self._fast(contrast)
        around = lighting.light - measured + _LIGHT_FLOOR * lighting.typical_light
        along_modulus = 1 / (measured + _CAUTION * around)
        scales = along_modulus, along_modulus + (1 / fast - 1) * measured / (measured + around) ** 2
        held = 1 + flat_weight / (flat_weight + _HOLDING)
        slow = held / (lighting.typical_light * lighting.mean_transmission)
        out = self._scaled("object", 0, gradient, scales, slow, contrast)
        inwards = (1 - self._on_detector) * self._xp.exp(self._beyond / (-_SPREAD * self._fresnel)) / 2
        spilt = lighting.on_object(lighting.power * inwards) + _SPILT_FLOOR * lighting.typical_light
        self._add_smooth(gradient, _SMOOTH * (1 / (measured + fast * spilt) - along_modulus).clip(0), out)
        return out

    def _add_smooth(self, g: Any, scale: Any, out: Any) -> None:
        """Add g, blurred before and after it is scaled.

        The object beside all frames is seen only by the light that the probe's pattern scatters inwards, so
        it needs long steps. Fine detail in them would be arbitrary, and would reach into the image.
        """
        grid, kernels = self._lighting.grid, self._lighting.algebra.kernels
        blur, shape = (np.zeros((1, 2), np.int64), _BLUR, _BLUR), (len(g) + 1 - TAPS, g.shape[1] + 1 - TAPS)
        blurred, scaled = (kernels.empty((1, *shape), g.dtype) for _ in range(2))
        kernels.patches(g, *blur, blurred)
        nodes = tuple(slice(3 // grid.factor, 3 // grid.factor + n) for n in coarse_shape(shape, grid.factor))
        scale = scale[nodes].astype(np.float32)
        grid.prolong(blurred[0], blurred[0], scale, self._xp.zeros_like(scale), scaled[0])
        kernels.patches_adjoint(scaled, *blur, out)

    def probe(self, gradient: Any, flat_weight: float) -> list[Any]:
        """For each mode. The frames see it by its share of the light."""
        lighting, contrast = self._lighting, self._contrast("object", self._lighting.light)
        frames, power = lighting.frames * lighting.mean_transmission, lighting.power
        scattered, inside = frames * self._fast(contrast), self._on_detector
        outside = (1 - inside) * (_RIM / scattered)
        scales = outside + inside / (frames + flat_weight), outside + inside / scattered
        slow = power.sum(dtype=np.float64) / (frames * (power * power).sum(dtype=np.float64))
        found = []
        for mode, (g, own) in enumerate(zip(gradient, lighting.mode_powers, strict=True)):
            share = own.sum() / power.sum()
            gain = (1 + MODE_FLOOR) / (share + MODE_FLOOR)
            of_mode = gain * scales[0], gain * scales[1]
            found.append(
                self._scaled("probe", mode, g, of_mode, slow * gain * 1.01 / (share + 0.01), contrast)
            )
        return found

    def _scaled(self, name: str, mode: int, g: Any, scales: tuple[Any, Any], slow: Any, contrast: Any) -> Any:
        """scales: coarse maps for the parts along modulus and phase. slow: the scale of slow phase."""
        wave, grid, kernels = self._waves[name][mode], self._lighting.grid, self._lighting.algebra.kernels
        along_modulus, root = scales[0].astype(np.float32), self._xp.sqrt(scales[1]).astype(np.float32)
        shape = tuple(next_fast_len(int(1.1 * n), True) for n in root.shape)
        spectrum = kernels.fft.rfft2(grid.restrict(wave.image, g, True), shape)
        spectrum *= (slow * self._gain(name, contrast, shape)).astype(np.float32)
        turn = kernels.fft.irfft2(spectrum, shape)[: root.shape[0], : root.shape[1]]
        return wave.scaled(g, grid, (along_modulus, root, turn), _DAMPING[name])

    def _fast(self, contrast: Any) -> Any:
        """The curvature along fast phase, over that along the modulus."""
        return self._xp.minimum(_plateau(contrast) + self._least_contrast, 1.0)

    def _gain(self, name: str, contrast: Any, shape: tuple[int, ...]) -> Any:
        """How much more than fast phase each frequency of the coarse grid needs."""
        xp, fast = self._xp, self._fast(contrast)
        down = xp.minimum(xp.arange(shape[0]), shape[0] - xp.arange(shape[0])) / shape[0]
        squared = down[:, None] ** 2 + (xp.arange(shape[1] // 2 + 1) / shape[1]) ** 2
        moves = squared * (self._fresnel / self._lighting.grid.factor) ** 2
        lags = xp.asarray(np.r_[0.0, self._lags**2])
        seen = xp.interp(moves, lags, xp.concatenate([xp.zeros(1), contrast])) * (fast / _plateau(contrast))
        return _SLOW[name] * xp.maximum(1 / (seen + 1 / (_LIMIT[name] * self._side)) - 1 / fast, 0)

    def _contrast(self, name: str, light: Any) -> Any:
        """For each lag s, the share of a phase in the other wave that this one's pattern makes visible.

        It is the mean of |z̄(x) z(x − s) − z(x) z̄(x + s)|² / 4|z(x)|² over that of |z|², where there is light.
        """
        image, factor = self._waves[name][0].image, self._lighting.grid.factor
        rim = factor * math.ceil(self._lags[-1] / factor)
        step = factor * max(1, round(image.size**0.5 / (_SAMPLES * factor)))

        def moved(down: int, across: int) -> Any:
            (height, width), top, left = image.shape, rim + down, rim + across
            return image[top : top + height - 2 * rim : step, left : left + width - 2 * rim : step]

        centre, nodes = moved(0, 0), slice(rim // factor, None, step // factor)
        moves = [move for s in np.r_[-self._lags, self._lags].tolist() for move in ((s, 0), (0, s))]
        samples = self._xp.stack([moved(*move) for move in moves]).reshape(2, -1, 2, *centre.shape)
        weight = light[nodes, nodes][: centre.shape[0], : centre.shape[1]]
        weight, phase = weight / (weight.max() + 1e-30), centre / (abs(centre) + 1e-30)
        seen = weight * abs(phase.conj() * samples[0] - phase * samples[1].conj()) ** 2
        power = (weight * abs(centre) ** 2).sum(dtype=np.float64)
        found, algebra = seen.sum((1, 2, 3), dtype=np.float64) / (8 * power + 1e-30), self._lighting.algebra
        # Angles that share a probe must scale it alike, whatever their own objects.
        return algebra.comm.sum(found) / algebra.comm.size if name in algebra.local else found


def _plateau(contrast: Any) -> Any:
    return contrast[len(contrast) // 2 :].mean() + 1e-12
