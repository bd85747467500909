"""What a paper says of an output."""

import os
from contextlib import nullcontext
from typing import Any

from bh_solvers.analysis.dose import WATER
from bh_solvers.api.keywords import PathLike
from bh_solvers.io.outputs.resolution_file import load_resolution
from bh_solvers.report.methods import Methods, methods_of
from bh_solvers.report.sentences import Exposure
from bh_solvers.workflows.outputs import opened_output
from bh_solvers.workflows.request import as_path


def methods_paragraph(
    item: Any, *, material: str = WATER, counts_per_photon: float | None = None, frc: PathLike | None = None
) -> Methods:
    """The methods paragraph that `bh-ptycho inspect` prints. It states only what the output supports.

    Parameters
    ----------
    item : Result, Series, Volume, Stack or path
    material : str
        The chemical formula of the material whose dose is stated.
    counts_per_photon : float, optional
        The detector's gain. Without it there is a dose only if the noise is that of counted photons.
    frc : path, optional
        For a result, the file that `bh-ptycho frc` made from its scan.

    Returns
    -------
    Methods
        It prints as its `paragraph`. `lacking` says what that leaves out, and `warnings` are the run's.

    Examples
    --------
    >>> print(bh_solvers.methods_paragraph("result.h5").paragraph[:74])
    The data are near-field ptychography at 24.797 keV, with 16 frames of 64 ×
    """
    exposure = Exposure(material, counts_per_photon)
    correlation = None if frc is None else load_resolution(as_path(frc, "frc"))
    is_path = isinstance(item, str | os.PathLike)
    with opened_output(as_path(item, "item")) if is_path else nullcontext(item) as opened:
        return methods_of(opened, exposure, correlation)
