"""A thick sample, as slices along the beam with a gap between each two."""

from bh_solvers.model.effects import Effect
from bh_solvers.model.stages.slices.stages import stages_for
from bh_solvers.model.stages.slices.start import with_slices

__all__ = ["EFFECTS", "stages_for"]

EFFECTS = [
    Effect(
        name="thickness",
        fault="the sample is too thick for one slice",
        described="a sample of {slices} slices",
        options={"slices": 2},
        cost=2.5,
        excludes={
            "series": "series has no --slices: `reconstruct` each scan with it",
            "joint": "joint has no --slices: it takes each view for a projection",
            "motion": "a fly scan is modelled for a thin sample: leave it out, or --slices",
        },
        guess=lambda far_field, variance: 0.36 * far_field,
        start=with_slices,
    )
]
