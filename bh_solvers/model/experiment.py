"""From a scan and settings to the model's list of stages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.subpixels import subdivided
from bh_solvers.errors import InputError
from bh_solvers.kernels.device import device_kernels
from bh_solvers.model.effects import refuse_excluded, stage_modules
from bh_solvers.model.stage import ON_COUNTS, PLACES, Stage, unknowns_of
from bh_solvers.model.stages import scans
from bh_solvers.model.stages.counts import Amplitude, Intensity
from bh_solvers.model.stages.modes import mode_count
from bh_solvers.model.stages.pixels import Pixels, subpixels
from bh_solvers.model.stages.probe import Probe
from bh_solvers.model.stages.propagation import Propagation
from bh_solvers.model.stages.sample import Sample
from bh_solvers.operators import (
    FourierShifter,
    FraunhoferPropagator,
    FresnelPropagator,
    Propagator,
    Shifter,
    SincShifter,
)
from bh_solvers.optimize.lazy import lazy
from bh_solvers.settings import Settings


@dataclass(frozen=True)
class OwnParts:
    """What a caller brings in place of our operators, and in addition to our stages.

    planes: of a holotomography, each with a probe of its own.
    """

    propagator: Propagator | None = None
    shifter: Shifter | None = None
    stages: Sequence[Stage] = ()
    planes: int = 0


class Experiment:
    """What the stages are built from. window: the probe's (rows, columns).

    scan: the given one, as `subdivided` into the waves' samples. detector: the shape of its frames.
    mean_counts: the mean frame, or None while no frame has been read.
    modes: of each probe. circumstances: what an effect's record may exclude.
    """

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        window: tuple[int, int],
        own: OwnParts,
        mean_counts: np.ndarray | None = None,
    ) -> None:
        self.mean_counts, self.modes = mean_counts, mode_count(settings)
        given = {"far field": scan.far_field, "own propagator": own.propagator, "holotomography": own.planes}
        given["one scan"] = scan.table is None
        self.circumstances = [name for name, applies in given.items() if applies]
        self.subpixels = subpixels(settings)
        scan = subdivided(scan, self.subpixels)
        self.scan, self.settings, self.window, self.own = scan, settings, window, own
        self.detector = scan.frames.shape[1], scan.frames.shape[2]
        self.shifter: Shifter = own.shifter or (
            SincShifter() if settings.shift == "sinc" else FourierShifter()
        )
        self.propagator: Propagator = own.propagator or (
            FraunhoferPropagator()
            if scan.far_field
            else FresnelPropagator(window, self.detector, scan.fresnel)
        )

    def plain_stages(self) -> list[Stage]:
        """Probe, sample and propagation alone, and what it takes to reach each scan's pixels."""
        pixels = [Pixels(self.subpixels)] * (self.subpixels > 1)
        return in_order(self._thin_sample(), [*pixels, *scans.stages_for(self)])

    def _thin_sample(self) -> list[Stage]:
        sample = Sample(self.shifter, exact=self.settings.paper)
        return [Probe(), sample, Propagation(self.propagator, self.window, self.detector)]

    def steps_in_detector_plane(self, stages: Sequence[Stage]) -> bool:
        """It presumes the near field, a thin sample and Fresnel propagation."""
        ours = [*map(type, self._thin_sample())]
        plain = all(stage.only_scales or stage.keeps_pattern or type(stage) in ours for stage in stages)
        return self.settings.tuned and plain and not self.scan.far_field and self._propagates_as_ours

    @lazy
    def _propagates_as_ours(self) -> bool:
        if self.own.propagator is None:
            return True
        kernels, rng = device_kernels(self.settings.device), np.random.default_rng(0)
        wave = kernels.xp.asarray(rng.standard_normal((1, 1, *self.window), np.float32).astype(np.complex64))
        own, ours = (kernels.empty((1, 1, *self.detector), np.complex64) for _ in range(2))
        self.own.propagator.forward(wave, own)
        FresnelPropagator(self.window, self.detector, self.scan.fresnel).forward(wave, ours)
        return float(abs(own - ours).max()) < 1e-3

    def stages(self) -> list[Stage]:
        """With every effect that the settings turn on."""
        refuse_excluded(self.settings, *self.circumstances)
        modules = (module for module in stage_modules() if hasattr(module, "stages_for"))
        effects = [stage for module in modules for stage in module.stages_for(self)]
        return in_order(self._thin_sample(), [*effects, *self.own.stages])


def in_order(plain: Sequence[Stage], effects: Sequence[Stage]) -> list[Stage]:
    """Along the light's way. An effect that stands in the place of a plain stage replaces it."""
    for stage in effects:
        if not isinstance(stage, Stage) or stage.place not in PLACES:
            raise InputError(f"{stage!r:.60} must be a Stage whose place is one of {', '.join(PLACES)}")
    taken = {stage.place for stage in effects}
    found = sorted(
        [*(s for s in plain if s.place not in taken), *effects], key=lambda s: PLACES.index(s.place)
    )
    if on_counts := [i for i, stage in enumerate(found) if stage.place in ON_COUNTS]:
        found.insert(on_counts[-1] + 1, Amplitude())
        found.insert(on_counts[0], Intensity())
    if reserved := unknowns_of(found).keys() & {"loss", "forms"}:
        raise InputError(f"an unknown cannot be named {reserved.pop()!r}")
    return found
