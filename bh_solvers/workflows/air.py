"""What --air does to the result of `reconstruct`."""

from dataclasses import replace

import numpy as np

from bh_solvers.analysis.air_reference import reference_of
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result


def referred_to_air(result: Result, mask: np.ndarray | None) -> Result:
    """With a phase of zero and a transmission of one in the air. It models the same frames.

    mask: None to look for the air. One that cannot be used gives a warning, so that no run is lost.
    """
    try:
        if not np.isfinite(result.object).all():
            raise InputError("the object is not finite")
        reference = reference_of(result, mask)
    except InputError as error:
        return replace(result, warnings=(*result.warnings, f"the image is not referred to the air: {error}"))
    datasets = result.datasets()
    beams = (n for n, x in datasets.items() if np.iscomplexobj(x) and x.shape[-2:] == result.probe.shape[1:])
    found = {name: reference.of_probe(datasets[name]) for name in beams}
    found |= {"object": reference.of_object(result.object), "air": reference.air.mask}
    if result.slices is not None:
        found["slices"] = np.concatenate([reference.of_object(result.slices[0])[None], result.slices[1:]])
    fitted = {name: found.pop(name, array) for name, array in result.fitted.items()}
    notes, warnings = (*result.notes, reference.air.note), (*result.warnings, *reference.air.doubts)
    return replace(result, **found, fitted=fitted, notes=notes, warnings=warnings)  # type: ignore[arg-type]
