"""`bh-ptycho frc`: the resolution of a scan, from the ring correlation of its two halves."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.run_options import (
    FILE,
    geometry_check_options,
    input_files,
    probe_option,
    settings_options,
)
from bh_solvers.cli.scan_options import SCAN_KEYWORDS, scan_options


@click.command()
@click.argument("path", metavar="INPUT", type=FILE)
@click.option(
    "-o",
    "--output",
    type=FILE,
    default="frc.h5",
    show_default=True,
    metavar="FRC.h5",
    help="The file for the curve; the picture goes beside it. FRC.png gives the picture alone.",
)
@scan_options
@geometry_check_options
@settings_options
@probe_option
def command(path: Path, output: Path, **options: Any) -> None:
    """Measure the resolution by Fourier ring correlation.

    Two interleaved halves of the frames are reconstructed apart, with the options of `reconstruct`. The
    resolution is where their correlation falls below the half-bit threshold. Under mpiexec the ranks share
    the frames.
    """
    from bh_solvers.parallel.mpi import together
    from bh_solvers.workflows.resolution import measure_resolution

    geometry = {name: options.pop(name) for name in SCAN_KEYWORDS}
    with together() as comm:
        measure_resolution(path, output, geometry=geometry, inputs=input_files(), comm=comm, **options)
