"""Simulated data with their truth."""

from pathlib import Path
from typing import Unpack

from bh_solvers.api.keywords import PathLike, described_as_in
from bh_solvers.report.progress import Display
from bh_solvers.workflows.request import as_path
from bh_solvers.workflows.simulate import SimulationKeywords, write_simulation


@described_as_in("simulate", SimulationKeywords)
def simulate(
    output: PathLike, *, overwrite: bool = False, **options: Unpack[SimulationKeywords]
) -> list[Path]:
    """Write a simulated scan and its truth, as `bh-ptycho simulate` does.

    Parameters
    ----------
    output : path
        The file, or with `angles` a folder.
    overwrite : bool
        Replace files that are no simulation's.

    Returns
    -------
    list of Path
        The scans.

    Examples
    --------
    >>> [path.name for path in bh_solvers.simulate("dim.cxi", size=32, photons=100)]
    ['dim.cxi']
    """
    return write_simulation(as_path(output, "output"), options, overwrite, Display(silent=True))
