"""The verdict on a fit: how far its residual is from noise, and why. See docs/verdict.md."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple

from bh_solvers.acquisition.repairs import KINDS, listed
from bh_solvers.analysis.residual import Distortion
from bh_solvers.model.effects import effects
from bh_solvers.quantities import typed_indices

Grade = Literal["at noise", "near noise", "above noise", "far above noise"]

CURES: dict[str, tuple[str, str]] = {
    "unfinished": ("the run stopped while its misfit was still falling", "more --iterations"),
    "frames": ("a few frames disagree with the rest", "--exclude"),
    "pixels": ("a few pixels disagree in every frame", "--mask"),
    "saturation": ("the brightest pixels read too low, as if saturated", "--saturation COUNTS"),
    "axes": ("the positions' axes are swapped, mirrored or turned", "--auto-geometry or --position-axes"),
    "positions": ("the positions are off, and were held", "--refine-positions"),
    "start": ("the fit is in a local minimum, as from an astigmatic or speckled probe", "--probe FILE"),
}
"""Each cause that is no effect of the model, by its name: what it is, and what cures it."""

AT_NOISE = 2.0
"""The excess of sound simulated scans stays below about this."""
_GRADES: tuple[tuple[float, Grade], ...] = ((AT_NOISE, "at noise"), (5, "near noise"), (30, "above noise"))
_WORDS = {
    "near noise": "a little more than a sound fit leaves",
    "above noise": "as is common for a measured scan",
    "far above noise": "so the model misses much of what the frames show",
}
_DOUBTS = {
    "near noise": "The image is usable, but could be better.",
    "above noise": "Fine detail and slow phase may be off.",
    "far above noise": "Do not trust the image.",
}
MARKED = 0.5
_LARGE = 0.25  # of the sample's contrast; from there on the error can be seen in the picture
_NOT_PHOTONS = 3.0  # A larger gain is a camera's, or a fault that looks like noise.


class Cause(NamedTuple):
    """name: an effect's, or a key of CURES. score: from 0 to 1, and below ½ if the residual has no mark."""

    name: str
    score: float


class ImageError(NamedTuple):
    """The phase's expected rms error in radians, where it is well lit, and the rms of the phase itself.

    has_flats: whether the fit had any, or needs none.
    """

    slow: float
    detail: float
    contrast: float
    has_flats: bool

    @property
    def phase(self) -> float:
        return math.hypot(self.slow, self.detail)

    @property
    def is_large(self) -> bool:
        return self.phase > _LARGE * self.contrast

    @property
    def remedy(self) -> str:
        """For a fit that the model does not limit."""
        if self.slow < self.detail:
            return "Most of it is detail: more dose or positions lower that, and so may --smoothing 1."
        return f"Most of it is slow phase: {'a wider scan lowers' if self.has_flats else 'flats lower'} that."


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Each `excess` is a squared residual over what noise alone would leave after the fit.

    noise_misfit: the misfit that noise alone would leave.
    gain: the detector's units for one photon, as the residual shows it. A close fit lowers it.
    frame_excess: of each frame; 0 for one without weight.
    frequency_excess: in rings of equal width from zero to the frames' Nyquist frequency.
    odd_frames, odd_pixels: the frames, and the number of pixels, that fit far worse than the others.
    causes: the likeliest first. There are none for a fit at the noise.
    overfitted: the frames hold fewer numbers than the unknowns, and the fit has absorbed their noise.
    repairs: what was repaired first, among "exposure", "garbled", "dead", "saturation", "darks", "flats".
    excluded: the frames that the user left out. They count in `odd_frames`, and have no `frame_excess`.
    error, standard_errors: of the image, and by name of the fitted numbers, if they were estimated.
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
    overfitted: bool = False
    repairs: tuple[str, ...] = ()
    excluded: tuple[int, ...] = ()
    error: ImageError | None = None
    standard_errors: tuple[tuple[str, float], ...] = ()

    @property
    def grade(self) -> Grade:
        return next((grade for limit, grade in _GRADES if self.excess < limit), "far above noise")

    @property
    def doubtful(self) -> bool:
        """Whether the residual is a reason for doubt. A fault that has left its mark is one from twice the
        noise on, since it may be common to all frames, where no estimate of the error sees it."""
        marked = any(score >= MARKED and name != "unfinished" for name, score in self.causes)
        if self.grade == "above noise" and self.error and not (marked or self.unfinished):
            return self.error.is_large
        return self.grade.endswith("above noise") or (self.grade == "near noise" and marked)

    @property
    def unfinished(self) -> bool:
        return bool(self.causes) and self.causes[0].name == "unfinished"

    @property
    def summary(self) -> tuple[str, ...]:
        """Sentences on the fit and on the positions."""
        times = f"The residual is {times_text(self.excess)} times what noise would leave: {self.grade}."
        if self.overfitted:
            times = "The frames are too few to judge the fit by."
        elif self.gain > _NOT_PHOTONS:
            times += (
                f" That takes {self.gain:.3g} of the detector's units for a photon. "
                "If it counts single photons, "
                f"the residual is about {times_text(self.excess * self.gain)} times the noise."
            )
        error = self.error and (
            f"The phase is off by about {self.error.phase:.2g} rad (rms): {self.error.slow:.2g} in slow "
            f"phase and {self.error.detail:.2g} in detail, beside a contrast of {self.error.contrast:.2g}."
        )
        return tuple(filter(None, (error, times, self.distortion and self.distortion.sentence)))

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.overfitted and not self.unfinished:
            return (
                "the frames hold fewer numbers than object and probe, so a wrong image would fit as well. "
                "Measure more positions, or hold a known probe with --probe FILE --no-refine-probe.",
            )
        if not self.doubtful:
            if not (self.error and self.error.is_large):
                return ()
            return (
                f"the phase may be off by {self.error.phase:.2g} rad, which is much beside the sample's "
                f"contrast of {self.error.contrast:.2g} rad. {self.error.remedy}",
            )
        times = f"{times_text(self.excess)} times"
        if self.unfinished:
            marked = [self._told(name) for name, score in self.causes[1:2] if score >= MARKED]
            return (
                f"the run stopped short: its residual is {times} the noise, and was still falling. "
                "Allow more --iterations." + "".join(f" It may also be that {told}." for told in marked),
            )
        return (
            f"the residual is {times} the noise, {_WORDS[self.grade]}. {_DOUBTS[self.grade]} {self.advice}",
        )

    @property
    def advice(self) -> str:
        """The causes that have left a mark, or else the three likeliest, each with its cure."""
        marked = [cause for cause in self.causes if cause.score >= MARKED][:3]
        likely = [c for c in self.causes[:3] if not marked or c in marked or 0.4 <= c.score < MARKED]
        told = "; or ".join(self._told(name) for name, _ in likely)
        opening = "Likely cause:" if marked else "No cause stands out. Perhaps"
        return f"{opening} {told}. --auto tries such options." if told else ""

    def _told(self, cause: str) -> str:
        effect = effects().get(cause)
        what, cure = (effect.fault, effect.cure) if effect else CURES[cause]
        if cause == "frames":
            what += f", counted from 0: {listed(self.odd_frames)}"
            cure += f" {typed_indices([*self.excluded, *self.odd_frames])}"
        return f"{what} (try {cure})"

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Verdict":
        stored: dict[str, Any] = {name: _tuples(value) for name, value in json.loads(text).items()}
        found = cls(**{name: stored[name] for name in cls.__dataclass_fields__ if name in stored})
        return replace(
            found,
            distortion=found.distortion and Distortion(*found.distortion),
            error=found.error and ImageError(*found.error),
            causes=tuple(Cause(*cause) for cause in found.causes),
        )

    def __repr__(self) -> str:
        causes = "".join(f", {name} {score:.2f}" for name, score in self.causes[:3])
        return f"<Verdict: {self.grade}, excess {self.excess:.3g}{causes}>"


def series_summary(verdicts: Mapping[int, Verdict]) -> list[str]:
    if not verdicts:
        return []
    excess = sorted(each.excess for each in verdicts.values())
    median, worst = (times_text(x) for x in (excess[len(excess) // 2], excess[-1]))
    lines = [f"The residual is {median} times the noise at the median angle, and {worst} at the worst."]
    if errors := sorted(each.error.phase for each in verdicts.values() if each.error):
        lines.append(
            f"The phase is off by about {errors[len(errors) // 2]:.2g} rad at the median angle, and by "
            f"{errors[-1]:.2g} at the worst, besides what the shared probe has wrong."
        )
    return lines


def by_angle(verdicts: Mapping[int, Verdict], degrees: Any) -> tuple[list[str], list[str]]:
    return by_scan(verdicts, [f"{angle:.4g}°" for angle in degrees], "angle")


def by_scan(verdicts: Mapping[int, Verdict], labels: Any, noun: str) -> tuple[list[str], list[str]]:
    """Notes and warnings on many scans: one for each kind of repair or doubt, with the scans' labels."""

    def at(indices: list[int]) -> str:
        some = listed([labels[i] for i in indices])
        every = len(indices) == len(verdicts)
        return f"at every {noun}" if every else f"at {len(indices)} of {len(verdicts)} {noun}s ({some})"

    repaired = {text: [i for i, v in verdicts.items() if kind in v.repairs] for kind, text in KINDS.items()}
    doubts: dict[str, list[int]] = {}
    for index, each in verdicts.items():
        if each.warnings:
            marked = [name for name, score in each.causes if score >= MARKED]
            doubts.setdefault("overfitted" if each.overfitted else [*marked, ""][0], []).append(index)
    warnings = []
    for indices in sorted(doubts.values(), key=len, reverse=True):
        worst = max(indices, key=lambda i: verdicts[i].excess)
        where = f", and worst at {labels[worst]}" * (len(indices) > 1)
        text = verdicts[worst].warnings[0].replace("--exclude ", "--exclude-frames ")
        warnings.append(f"{at(indices)}{where}, {text}")
    return [f"{text} {at(indices)}." for text, indices in repaired.items() if indices], warnings


def times_text(excess: float) -> str:
    return f"{excess:.1f}" if excess < 10 else f"{excess:.0f}"


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
