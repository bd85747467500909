"""The sentences of a methods paragraph. Each function yields those that its arguments support."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from numbers import Real

import numpy as np

from bh_solvers.acquisition.geometry import focus_distance_for
from bh_solvers.analysis.dose import ROUGH_BELOW_EV, WATER, gray_per_fluence, mass_shares, photon_energy_ev
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.fit.verdict import times_text
from bh_solvers.io.outputs.fit_record import FitRecord
from bh_solvers.io.outputs.resolution_file import SavedResolution
from bh_solvers.io.outputs.stack_file import Stack, is_over_energies
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.model.effects import effects
from bh_solvers.provenance import Measurement, Provenance
from bh_solvers.quantities import format_length
from bh_solvers.settings import Settings

_BILINEAR = "with the bilinear Hessian (Carlsson et al., arXiv:2502.10755)"
_SOLVERS = {
    "bh-cg": f"conjugate gradients {_BILINEAR}",
    "bh-qn": f"the quasi-Newton method {_BILINEAR}",
    "bh-gd": f"gradient descent {_BILINEAR}",
    "lsqml": "LSQML (Odstrčil et al., 2018)",
    "adam": "Adam (Kingma and Ba, 2015)",
}
_LOSSES = {
    "gaussian": "minimised the squared residual of the amplitudes",
    "poisson": "maximised the Poisson likelihood of the counts",
}
_PHOTON_GAINS = 0.5, 1.5
"""A photon counter's noise has a gain of one. A fit absorbs some, and a fault of the model adds some."""


class Lacking(str):
    """In place of a sentence: what cannot be said, and why."""


def geometry(
    measured: Measurement | None,
    degrees: np.ndarray | None = None,
    planes: int | None = None,
    scans: str = "",
) -> Iterator[str]:
    """scans: the words for several, in place of the energy."""
    if measured is None:
        yield Lacking("the geometry of the measurement: this file does not record it")
        return
    size = "{} × {} pixels".format(*measured.detector_shape)
    energy = f" at {_energy(measured.wavelength_m)}" if measured.wavelength_m else ""
    angles = "" if degrees is None else f" at each of {_angles(degrees)}"
    if scans:
        energy, angles = "", f" in {scans}"
    if planes:
        where = f"{planes} distances" if planes > 1 else "one distance"
        yield f"Holograms of {size} were recorded{energy}, at {where} from the focus and{angles}."
    else:
        field, scan = "far" if measured.far_field else "near", f"{measured.frames} frames of {size}"
        yield f"The data are {field}-field ptychography{energy}, with {scan}{angles}."
    several = bool(planes and planes > 1)
    distance, pixel, zoom = measured.distance_m, measured.pixel_size_m, measured.magnification
    if not (distance and pixel and measured.wavelength_m):
        yield Lacking("the distances: the scan was given in pixels")
    elif measured.far_field:
        pitch = measured.wavelength_m * distance / (pixel * measured.detector_shape[1])
        yield _detector(distance, pitch) + "."
    elif zoom and zoom != 1:
        focus = focus_distance_for(zoom, distance * zoom)
        side = f"{format_length(abs(focus))} {'downstream' if focus > 0 else 'upstream'} of the focus"
        detector = _detector(distance * zoom, pixel * abs(zoom), several)
        yield f"{detector}, which was {side} and so magnified {abs(zoom):.4g} times."
    else:
        yield (
            f"The geometry{' of the first plane' * several} is equivalent to a parallel beam with a "
            f"distance of {format_length(distance)} and a pixel of {format_length(pixel)}."
        )


def _detector(distance_m: float, pixel_m: float, several: bool = False) -> str:
    sample = "the sample's first position" if several else "the sample"
    return (
        f"The detector's pixel, after any binning, was {format_length(pixel_m)}, and it stood "
        f"{format_length(distance_m)} behind {sample}"
    )


def solver(
    subject: str, settings: Settings | None, record: FitRecord | None, made: Provenance | None
) -> Iterator[str]:
    how = f", by {_SOLVERS[settings.method]}{' as published' * settings.paper}" if settings else ""
    if record:
        least, most = record.iterations
        how += f", in {least}{f' to {most}' * (most > least)} iteration{'s' * (most != 1)}"
    yield f"{subject} was reconstructed with {_software(made)}{how}."


def shared_probe(made: Provenance | None, record: FitRecord | None) -> str | None:
    """A series' probe, as `model` takes it. Its angles' settings do not tell, since they hold the probe."""
    if made is None or not made.options.get("refine_probe", True):
        return None
    if made.options.get("probe_per_angle"):
        return "a probe for each angle"
    return "a probe for each distance" if record and record.planes else "one probe for all angles"


def model(settings: Settings, probe: str | None) -> Iterator[str]:
    """probe: what to call it, if it was fitted."""
    fitted = [each for each in ("the positions" * settings.refine_positions, probe) if each]
    loss = _LOSSES[settings.noise]
    yield f"The fit {loss}" + (f", and also refined {_all_of(fitted)}." if fitted else ".")
    values = asdict(settings)
    if added := [each.described.format(**values) for each in effects().values() if each.is_on(settings)]:
        yield f"The model included {_all_of(added)}."
    if settings.smoothing:
        yield _penalty("object", settings.smoothing)


def _penalty(subject: str, factor: float) -> str:
    weight = "a weight" if factor == 1 else f"{factor:g} times a weight"
    return f"A total-variation penalty smoothed the {subject}, with {weight} that follows from the noise."


def fitted_distance(distance_m: np.ndarray | None) -> Iterator[str]:
    if distance_m is not None:
        yield f"The fitted distance of the equivalent parallel beam is {format_length(distance_m.item())}."


def quality(record: FitRecord) -> Iterator[str]:
    where = "For the median scan, the" if record.scans > 1 else "The"
    noise = f", {times_text(record.excess)} times what noise alone would leave" if record.excess else ""
    yield f"{where} squared residual of the amplitudes ended at {record.misfit:.2g} of the counts{noise}."
    if record.phase_error_rad:
        yield (
            f"{'Its' if record.scans > 1 else 'The'} phase error, estimated by resampling the frames, is "
            f"{record.phase_error_rad:.2g} rad (rms over the well-lit field, less a plane)."
        )


def scans_of_stack(energies_kev: np.ndarray) -> str:
    """For `geometry`."""
    least, most, scans = energies_kev.min(), energies_kev.max(), f"each of {len(energies_kev)} scans"
    if is_over_energies(energies_kev):
        return f"{scans}, at energies from {least:.6g} to {most:.6g} keV"
    return scans + f", all at {least:.5g} keV" * math.isfinite(least)


def stacking(stack: Stack) -> Iterator[str]:
    size = f" of {format_length(stack.pixel_size_m)}" if stack.pixel_size_m else ""
    yield (
        "The images were registered on one grid of {} × {} pixels".format(*stack.phase.shape[1:])
        + f"{size}, and their phase and optical density were referred to the air."
    )
    if np.isfinite(noise := stack.optical_density_noise).any():
        yield f"The optical density has a noise of {np.nanmedian(noise):.2g} (rms) in the air."


def joined_scans(result: Result) -> Iterator[str]:
    if "scan_of_frame" in result.fitted:
        own = "offset, exposure and probe" if "scan_probes" in result.fitted else "offset and exposure"
        count = result.fitted["scan_of_frame"].max() + 1
        yield f"The frames come from {count} scans of the one object, each with its own {own}."


def air(result: Result) -> Iterator[str]:
    if result.air is not None:
        yield "Phase and transmission were referred to the air."


def pixel(size_m: float | None) -> Iterator[str]:
    if size_m:
        yield f"The image has a pixel of {format_length(size_m)}."


def ring_correlation(frc: SavedResolution) -> Iterator[str]:
    if not math.isfinite(frc.half_period_pixels):
        yield Lacking("the resolution: the two images of the ring correlation do not agree")
        return
    is_of_two = frc.provenance and len(frc.provenance.arguments) > 1
    halves = "two repeated scans" if is_of_two else "two halves of the frames, each reconstructed by itself,"
    length = _half_period(frc.half_period_pixels, "pixel", frc.half_period_m / frc.half_period_pixels)
    yield f"The Fourier ring correlation of {halves} gives {length}."


def _half_period(pixels: float, unit: str, size_m: float | None) -> str:
    length = f"{pixels:.2f} {unit}s"
    if size_m and math.isfinite(size_m):
        length = format_length(float(f"{pixels * size_m:.3g}"))
    limit = f", which is the limit that the {unit} sets" * bool(pixels <= 1)
    return f"a half-period resolution of {length} by the half-bit criterion{limit}"


def tomography(volume: Volume, degrees: np.ndarray) -> Iterator[str]:
    options = volume.provenance.options if volume.provenance else {}
    quantity, views = ("attenuation", "radiographs") if volume.delta is None else ("δ and β", "projections")
    attributes = volume.file.attrs
    if held := attributes.get("iterative_constraints"):
        steps = f" of {attributes['iterations']} iterations" if "iterations" in attributes else ""
        how = f"a least-squares fit{steps}, with {held}"
    else:
        how = "filtered back-projection" + (
            f" with a {options['filter']} filter" if "filter" in options else ""
        )
    yield (
        f"The volume of {quantity} was reconstructed with {_software(volume.provenance)} from {views} at "
        f"{_angles(degrees)}, by {how}."
    )
    if np.any(volume.alignment.get("shifts", 0)):
        yield f"The {views} were first aligned to each other."
    if options.get("remove_rings"):
        yield "Stripes were removed from the sinograms with Algotom."
    yield from axis(volume)


def joint_priors(volume: Volume) -> Iterator[str]:
    if factor := volume.file.attrs.get("smoothing"):
        yield _penalty("volume", factor)
    if volume.provenance and volume.provenance.options.get("deformation"):
        yield "A smooth deformation of the sample was fitted too, and the volume shows it at the first view."
    if volume.provenance and (ratio := volume.provenance.options.get("fix_delta_beta")):
        yield f"The ratio δ/β was held at {ratio:g}, so β is not measured independently."


def axis(volume: Volume) -> Iterator[str]:
    roll, pitch = volume.alignment.get("tilt_deg", (0, 0))
    if roll or pitch:
        yield f"The rotation axis was tilted by {roll:.2f}° about the beam and {pitch:.2f}° towards it."


def voxels(volume: Volume) -> Iterator[str]:
    size = f" of {format_length(volume.pixel_size_m)}" if volume.pixel_size_m else ""
    yield "The volume has {} × {} × {} voxels".format(*volume.shape) + f"{size}."
    if error := volume.error:
        yield (
            f"The estimated error of δ is {error.delta:.1%} (rms), that of its overall level "
            f"{error.level:.1%}, and that of the voxel's size {error.size:.2%}."
        )
    else:
        yield Lacking("the volume's error: this file has no estimate")
    half_period = volume.file["fsc"].attrs.get("half_period", math.nan) if "fsc" in volume.file else None
    if half_period is None:
        yield Lacking("the resolution: `tomo --fsc` measures it, for a volume that `tomo` makes")
    elif not math.isfinite(half_period):
        yield Lacking("the resolution: the volumes from even and odd angles do not agree")
    else:
        length = _half_period(half_period, "voxel", volume.pixel_size_m)
        yield f"The Fourier shell correlation of back-projections from even and odd angles gives {length}."
    if volume.holds_differences:
        yield "With no air to refer to, only differences between voxels are quantitative."
    if volume.electron_density is not None:
        yield "The electron density is 2πδ / (rₑλ²), which assumes that no absorption edge is near."


@dataclass(frozen=True)
class Exposure:
    """What the user says of sample and detector. material: a chemical formula, for the dose."""

    material: str = WATER
    counts_per_photon: float | None = None

    def __post_init__(self) -> None:
        gain = self.counts_per_photon
        if gain is not None and not (isinstance(gain, Real) and 1e-30 < float(gain) < 1e30):
            raise InputError(f"--counts-per-photon must be a positive number, not {gain!r:.60}")
        if self.material != WATER:
            mass_shares(self.material)

    def sentences(self, record: FitRecord | None, *wavelengths_m: float | None) -> Iterator[str]:
        """wavelengths_m: of each scan, if they differ. The scans then count as having the same fluence."""
        if record is None or record.fluence is None:
            yield Lacking("the fluence and the dose: this file does not record what they follow from")
            return
        gain = self.counts_per_photon
        assumed = [f"a photon gives {gain:g} count{'' if gain == 1 else 's'}"] if gain else []
        if not gain and record.gain and _PHOTON_GAINS[0] <= record.gain <= _PHOTON_GAINS[1]:
            gain, assumed = 1.0, ["each count is one photon, as the noise suggests"]
        fluence, unit = record.fluence / (gain or 1), "photons" if gain else "detector counts"
        factors = [each and gray_per_fluence(self.material, each) for each in wavelengths_m]
        factor = sum(filter(None, factors)) / len(factors) if all(factors) else None
        name = "water" if self.material == WATER else self.material
        dose = f"gives {name} a surface dose of {_rounded(factor * fluence)} Gy" if factor else ""
        has_dose = bool(gain and dose)
        yield (
            f"The total fluence was about {_rounded(fluence * 1e-12)} {unit} per µm²"
            f"{f', which {dose}' * has_dose}."
        )
        assumed += ["every photon that leaves the sample is detected"] * bool(gain)
        assumed += ["the most transparent tenth of the image is air"] * record.air_assumed
        assumed += ["absorbed energy stays in place"] * has_dose
        assumed += ["the sample was exposed only during these frames"]
        yield f"This assumes {_all_of([f'that {each}' for each in assumed])}."
        if has_dose and photon_energy_ev(max(filter(None, wavelengths_m))) < ROUGH_BELOW_EV:
            yield "The tabulated absorption is only approximate at this energy."
        if not dose:
            yield Lacking("the dose: it needs a photon energy between 0.1 and 800 keV")
        elif not gain:
            yield Lacking(
                f"the dose: the fit does not show that the counts are photons. If they are, the fluence "
                f"{dose}. Give the detector's gain, which is --counts-per-photon 1 for a photon counter"
            )


def _software(made: Provenance | None) -> str:
    return f"bh-solvers {made.version}" if made else "bh-solvers"


def _energy(wavelength_m: float) -> str:
    return f"{photon_energy_ev(wavelength_m) / 1e3:.5g} keV"


def _angles(degrees: np.ndarray) -> str:
    return f"{len(degrees)} angles from {degrees.min():.4g}° to {degrees.max():.4g}°"


def _rounded(value: float) -> str:
    """Two digits, as in 1.2 × 10⁶."""
    digits, power = f"{value:.1e}".split("e")
    raised = str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{value:.2g}" if -2 <= int(power) < 2 else f"{digits} × 10{raised}"


def _all_of(items: Sequence[str]) -> str:
    """With a last comma where an item has commas or is a clause."""
    last = ", and " if len(items) > 2 or any("," in item for item in items) else " and "
    return last.join(filter(None, [", ".join(items[:-1]), items[-1]]))
