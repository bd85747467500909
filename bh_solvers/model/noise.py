"""The noise models: the loss as a function of the light on the detector, with its derivatives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.kernels.device import namespace
from bh_solvers.model.sweep import Chunk

PHOTON_NOISE = 0.25
"""The variance of √counts."""


class Light(NamedTuple):
    """Waves, and one more mode that is real and the same in every frame, which the kernels take apart."""

    waves: Any
    real_mode: Any = None

    def __add__(self, other: Any) -> "Light":  # type: ignore[override]
        """Of two gradients. Both may have added their real mode to one buffer."""
        same = self.real_mode is other.real_mode
        return Light(self.waves + other.waves, self.real_mode if same else self.real_mode + other.real_mode)


def _parts(light: Any) -> Light:
    return light if isinstance(light, Light) else Light(light)


def intensity_of(light: Any) -> Any:
    """(frames, rows, columns), of waves or of a `Light`."""
    waves, real_mode = _parts(light)
    counts = (waves.real**2 + waves.imag**2).sum(1)
    return counts if real_mode is None else counts + real_mode**2


def overlap(light: Any, change: Any) -> Any:
    """Half the change of `intensity_of` when the waves change so."""
    return (_parts(light).waves.conj() * _parts(change).waves).real.sum(1)


@dataclass(frozen=True)
class Noise:
    """Gaussian on amplitudes, or Poisson on counts. `kernels.plain` has the formulas.

    `light` and its changes are what the last stage gives. `amplitudes` are the measured ones.
    Unless `exact`, a Hessian is the non-negative part of the exact one.

    ceiling: (rows, columns), the amplitudes from which on a pixel is clipped. Such a pixel says "at least
        this much": its loss is the usual one while the model is lower, and zero once it is higher.
    scans: each frame's scan, if `ceiling` is a stack with one for each.
    """

    poisson: bool = False
    ceiling: Any = None
    scans: np.ndarray | None = None

    def weighed(self, chunk: Chunk, light: Any, amplitudes: Any) -> Any:
        """The amplitudes, with no weight at each clipped pixel that the light satisfies."""
        if self.ceiling is None:
            return amplitudes
        ceiling = self.ceiling
        if self.scans is not None:
            ceiling = ceiling[chunk.kernels.xp.asarray(self.scans[chunk.frames])]
        satisfied = (amplitudes >= ceiling) & (intensity_of(light) > amplitudes * amplitudes)
        return namespace(amplitudes).where(satisfied, np.float32(-1), amplitudes)

    def gradient(self, chunk: Chunk, light: Any, amplitudes: Any, losses: Any) -> Any:
        """Add each frame's loss and its squared residual to the two columns of `losses`."""
        out = _room_for(chunk, light)
        chunk.kernels.detector_gradient(*self._at(chunk, light, amplitudes), *_parts(out), losses)
        return out

    def hessian_pair(
        self, chunk: Chunk, light: Any, amplitudes: Any, du: Any, dv: Any, forms: Any, *, exact: bool
    ) -> None:
        """Add the forms at (du, du), (du, dv) and (dv, dv) to the three columns of `forms`."""
        chunk.kernels.detector_hessian(
            *self._at(chunk, light, amplitudes), exact, *_parts(du), *_parts(dv), False, forms
        )

    def secant_pair(
        self, chunk: Chunk, light: Any, amplitudes: Any, du: Any, before: Any, forms: Any
    ) -> None:
        """`hessian_pair` with dv = light − before. The kernel takes the waves' difference as it goes."""
        (_, real_mode), (waves, real_before) = _parts(light), _parts(before)
        dv = waves, None if real_mode is None else real_mode - real_before
        chunk.kernels.detector_hessian(
            *self._at(chunk, light, amplitudes), False, *_parts(du), *dv, True, forms
        )

    def hessian_operator(self, chunk: Chunk, light: Any, amplitudes: Any, du: Any, *, exact: bool) -> Any:
        out = _room_for(chunk, light)
        chunk.kernels.detector_operator(*self._at(chunk, light, amplitudes), exact, *_parts(du), *_parts(out))
        return out

    def _at(self, chunk: Chunk, light: Any, amplitudes: Any) -> tuple[Any, ...]:
        waves, real_mode = _parts(light)
        return waves, self.weighed(chunk, light, amplitudes), real_mode, self.poisson


NOISE_MODELS = {"gaussian": Noise(), "poisson": Noise(poisson=True)}


def _room_for(chunk: Chunk, light: Any) -> Any:
    waves, real_mode = _parts(light)
    out = chunk.output(waves.shape[1:], waves.dtype)
    return out if real_mode is None else Light(out, chunk.zeros(real_mode))
