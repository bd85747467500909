"""The verdict on a fit: how far its residual is from noise, and why. See docs/verdict.md."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple

Grade = Literal["at noise", "near noise", "above noise", "far above noise"]

CURES: dict[str, tuple[str, str]] = {
    "unfinished": ("the run stopped while its misfit was still falling", "more --iterations"),
    "frames": ("a few frames disagree with the rest", "leaving them out of the scan"),
    "pixels": ("a few pixels disagree in every frame", "--mask"),
    "saturation": ("the brightest pixels read too low, as if saturated", "--saturation COUNTS"),
    "flux": ("the flux changes from frame to frame", "--fit-flux"),
    "background": ("there is an incoherent background", "--fit-background"),
    "blur": ("the detector blurs the frames", "--fit-blur"),
    "motion": ("the sample moves during an exposure, as in a fly scan", "--fly-scan"),
    "distance": ("the propagation distance is wrong", "--refine-distance"),
    "axes": ("the positions' axes are swapped, mirrored or turned", "--auto-geometry or --position-axes"),
    "positions": ("the positions are off, and were held", "--refine-positions"),
    "thickness": ("the sample is too thick for one slice", "--slices 2"),
    "coherence": ("the beam is partly coherent", "--probe-modes 3"),
    "varying_probe": ("the beam changes from frame to frame", "--varying-probe 1"),
    "start": ("the fit is in a local minimum, as from an astigmatic or speckled probe", "--probe FILE"),
}
"""Each cause by its name: what it is, and what cures it."""

_GRADES: tuple[tuple[float, Grade], ...] = ((2, "at noise"), (4, "near noise"), (30, "above noise"))


class Cause(NamedTuple):
    """name: a key of CURES. score: from 0 to 1. Below 0.5 the residual shows no mark of it."""

    name: str
    score: float


class Distortion(NamedTuple):
    """The linear part of the position corrections. scale: (rows, columns), 0.02 for 2% further apart."""

    scale: tuple[float, float]
    turn_deg: float
    shear_deg: float


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Each `excess` is a squared residual over what noise alone would leave after the fit.

    noise_misfit: the misfit that noise alone would leave.
    gain: the detector's units for one photon, as the noise shows it.
    frame_excess: of each frame; 0 for one without weight.
    frequency_excess: in rings of equal width from zero to the frames' Nyquist frequency.
    odd_frames, odd_pixels: the frames, and the number of pixels, that fit far worse than the others.
    causes: the likeliest first. There are none for a fit at the noise.
    """

    excess: float
    noise_misfit: float
    gain: float
    frame_excess: tuple[float, ...] = ()
    frequency_excess: tuple[float, ...] = ()
    odd_frames: tuple[int, ...] = ()
    odd_pixels: int = 0
    distortion: Distortion | None = None
    causes: tuple[Cause, ...] = ()

    @property
    def grade(self) -> Grade:
        return next((grade for limit, grade in _GRADES if self.excess < limit), "far above noise")

    @property
    def doubtful(self) -> bool:
        return self.grade in ("above noise", "far above noise")

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Verdict":
        stored: dict[str, Any] = {name: _tuples(value) for name, value in json.loads(text).items()}
        found = cls(**{name: stored[name] for name in cls.__dataclass_fields__ if name in stored})
        return replace(
            found,
            distortion=found.distortion and Distortion(*found.distortion),
            causes=tuple(Cause(*cause) for cause in found.causes),
        )

    def __repr__(self) -> str:
        causes = "".join(f", {name} {score:.2f}" for name, score in self.causes[:3])
        return f"<Verdict: {self.grade}, excess {self.excess:.3g}{causes}>"


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
