"""A thick sample: after `Sample`, which is the first slice, the wave crosses a gap to each further one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.acquisition.deflection import mean_frequency
from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Stage, Unknown
from bh_solvers.model.stages.sample import Sample
from bh_solvers.model.stages.slices.gap import SPACING, Gap
from bh_solvers.model.valleys import Scale
from bh_solvers.operators import Shifter, fast_length
from bh_solvers.quantities import SHORTEST_M, format_length

_LIGHT_FLOOR, _BOOST = 0.1, (2.0, 4.0)  # as for the first slice
_TRADE_WEIGHT, _TRADE_FLOOR = 3.0, 0.1  # They save a third of the iterations. Half or twice as much does too.
_MOST_SPREAD = 16  # times the probe's grid. Even a narrow beam has left it by then.


def stages_for(experiment: Any) -> list[Stage]:
    settings = experiment.settings
    if settings.slices == 1:
        return []
    fresnel = given_fresnel(experiment.scan, settings.slice_spacing)
    if fresnel and fresnel > _MOST_SPREAD * max(experiment.window):
        raise InputError(
            f"over a --slice-spacing of {format_length(settings.slice_spacing)} the light spreads by "
            f"{fresnel:.3g} pixels, far beyond the probe's {max(experiment.window)}: check its unit"
        )
    gap = Gap(fresnel, experiment.window, beam_direction(experiment))
    between = [
        Slice(experiment.shifter, n, fresnel, exact=settings.paper) for n in range(1, settings.slices - 1)
    ]
    return [stage for each in (*between, LastSlice(experiment, fresnel)) for stage in (gap, each)]


def slice_name(index: int) -> str:
    return f"slice_{index}" if index else "object"


def beam_direction(experiment: Any) -> tuple[int, int]:
    """In pixels from the centre of a far-field frame.

    The frames cannot tell a beam that crosses the gaps at a slant from slices that are shifted against each
    other. Only along the beam is the slices' product the sample's transmission, so the gaps follow it.
    """
    if not experiment.scan.far_field or experiment.mean_counts is None:
        return 0, 0
    down, across = np.rint(mean_frequency(np.fft.ifftshift(experiment.mean_counts)) * experiment.window)
    return int(down), int(across)


def _fresnel_per_metre(scan: Scan) -> float | None:
    return scan.wavelength_m / scan.pixel_size_m**2 if scan.wavelength_m and scan.pixel_size_m else None


def given_fresnel(scan: Scan, spacing_m: float | None) -> float | None:
    if spacing_m is None:
        return None
    if (per_metre := _fresnel_per_metre(scan)) is None:
        raise InputError("--slice-spacing needs the scan's wavelength and pixel size. Leave it out to fit it")
    return per_metre * spacing_m


class Slice(Sample):
    """A further slice, on the object's grid and at its positions.

    index: 1 for the second. fresnel: that of the gap before it, or None if it is fitted.
    """

    place = "exit"

    def __init__(self, shifter: Shifter, index: int, fresnel: float | None, *, exact: bool = False) -> None:
        super().__init__(shifter, exact=exact)
        self.name, self._before, self._fresnel = slice_name(index), slice_name(index - 1), fresnel
        self.unknowns = (Unknown(self.name), *Sample.unknowns[1:])

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {self.name: point.get(self.name, np.ones_like(point["object"]))}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        """As the first slice's, in the light that has passed that. The others let about all through."""
        scale = 1 / (lighting.mean_transmission * (lighting.light + _LIGHT_FLOOR * lighting.typical_light))
        maps = [(scale, lighting.algebra.kernels.xp.sqrt(scale))]
        return {self.name: lighting.boosting(lighting.point[self.name], maps, _BOOST)}

    def couple(self, lighting: Lighting, scale: Scale) -> Scale:
        """Amplifies what this slice and the one before trade: factors exp(s) and exp(−s) that vary slowly.

        The frames see s at a frequency q as χ² = (2π z σ q)² + (π z q²)², for a beam of rms angle σ.
        """
        kernels, point = lighting.algebra.kernels, lighting.point
        xp, probe, real = kernels.xp, point["probe"], point["probe"].real.dtype
        z = float(point[SPACING][0]) if self._fresnel is None else self._fresnel
        pairs = (probe[:, 1:], probe[:, :-1]), (probe[..., 1:], probe[..., :-1])
        overlap = sum(abs((a * b.conj()).sum()) for a, b in pairs) / (2 * (abs(probe) ** 2).sum())
        spread = -2 * xp.log(overlap + 1e-6)  # (2π σ)², as for a Gaussian beam
        shape = tuple(fast_length(n) for n in point["object"].shape)
        down, across = (xp.asarray(np.fft.fftfreq(n).astype(real) ** 2) for n in shape)
        q2 = down[:, None] + across
        chi2 = z**2 * q2 * (spread + np.pi**2 * q2)
        gain = (
            _TRADE_WEIGHT / (lighting.typical_light * lighting.mean_transmission) / (chi2 + _TRADE_FLOOR)
        ).astype(real)
        before, name = self._before, self.name

        def apply(gradient: Blocks) -> Blocks:
            found = scale(gradient)
            if before not in gradient or name not in gradient:
                return found
            pull = point[before].conj() * gradient[before] - point[name].conj() * gradient[name]
            s = kernels.fft.ifft2(kernels.fft.fft2(pull, shape) * gain)[: len(pull), : pull.shape[1]]
            return found | {before: found[before] + s * point[before], name: found[name] - s * point[name]}

        return apply

    def published_scalings(self, lighting: Lighting, mean_intensity: float) -> dict[str, Any]:
        return {self.name: super().published_scalings(lighting, mean_intensity)["object"]}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        return {}


class LastSlice(Slice):
    """It gives the results of them all."""

    def __init__(self, experiment: Any, fresnel: float | None) -> None:
        count = experiment.settings.slices
        super().__init__(experiment.shifter, count - 1, fresnel, exact=experiment.settings.paper)
        self._names = [slice_name(n) for n in range(count)]
        self._per_metre = _fresnel_per_metre(experiment.scan)

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        fresnel = self._fresnel or abs(float(point[SPACING][0]))
        slices = np.stack([point[name] for name in self._names])
        return {"object": slices.prod(0), "slices": slices, SPACING: np.array([fresnel])}

    def found_settings(self, datasets: Mapping[str, np.ndarray]) -> dict[str, Any]:
        if self._fresnel or not self._per_metre:
            return {}
        return {"slice_spacing": max(float(datasets[SPACING][0]) / self._per_metre, SHORTEST_M)}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        if self._fresnel:
            return []
        fresnel = float(datasets[SPACING][0])
        length = f"{format_length(fresnel / self._per_metre)}, " if self._per_metre else ""
        return [f"The slices' spacing was fitted: {length}λ z / pixel² = {fresnel:.3g}."]

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        if len(slices := datasets.get("slices", np.empty(0))) != len(self._names):
            return {}
        return dict(zip(self._names, slices.astype(np.complex64), strict=True))
