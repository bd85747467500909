"""How much the flats count while a run steps in the detector's plane."""

from dataclasses import dataclass

import numpy as np

from bh_solvers.model.terms.flats import Flats

_FIRST_WEIGHT = 160.0  # frames; more holds the probe no better, and makes the steps stiff
_FALL = 0.85  # per iteration, so that the weight lasts for the twenty or so that a thick sample needs
_TRUST = 3.0  # times a frame's residual over the flat's noise; more weight would imprint that noise
# Times a frame's residual. At the frames' own weight, a wrong flat leaves as much as they do.
_AGREES, _DISAGREES = 0.25, 4.0


@dataclass(frozen=True, eq=False)
class Flat:
    """term: the flats at the frames' exposure, which together count as one frame.
    noise: the squared residual that its noise alone leaves.
    noise_weight: a frame's noise over that, as variances.
    groups: into which the flats were averaged. Each has so many times the noise of their mean.
    lasting: the weight that it may keep while it fits far better than the frames.
    """

    term: Flats
    noise: float
    noise_weight: float
    lasting: float = 0.0
    groups: int = 1

    def weight(self, before: float | None, frame_residual: float, own_residual: float) -> float:
        """In frames, after the weight `before`. It is large while the frames are fitted far worse than their
        noise, and falls to what the flat's photons deserve. Then a flat that disagrees is let go.

        A thick sample's frames stay above their noise, and only the flat keeps that from bending the phase.
        """
        own_residual /= self.groups
        most = _FIRST_WEIGHT if before is None else _FALL * before
        ratio = frame_residual / (self.noise + 1e-30)
        weight = min(most, _TRUST * ratio)
        if before and own_residual < _AGREES * frame_residual:
            weight = max(weight, min(before, _TRUST / 2 * ratio, self.lasting))
        if weight > self.noise_weight:
            return weight
        return self.noise_weight if self.noise_weight * own_residual < _DISAGREES * frame_residual else 0.0


def without_edge(counts: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """At a flat's edge the probe must be free to make up for light from beside the modelled window."""
    shape = counts.shape[-2:]
    edge = int(min(np.subtract(window, shape).min() // 8, min(shape) // 16))
    found, (rows, columns) = np.full_like(counts, np.nan), (slice(edge, n - edge) for n in shape)
    found[..., rows, columns] = counts[..., rows, columns]
    return found
