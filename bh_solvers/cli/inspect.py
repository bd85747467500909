"""`bh-ptycho inspect`: what a file holds, whether its geometry is right, and what a run will take."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli import reconstruct
from bh_solvers.cli.run_options import (
    FILE,
    command_job,
    geometry_check_options,
    overwrite_option,
    settings_options,
)
from bh_solvers.cli.scan_options import exclude_frames_option, scan_options
from bh_solvers.cli.settings_file import Borrowed


@click.command(context_settings={"obj": Borrowed(reconstruct.command)})
@click.argument("paths", metavar="INPUT...", type=FILE, nargs=-1, required=True)
@click.option(
    "-o",
    "picture",
    type=FILE,
    metavar="PICTURE.png",
    help="The picture.  [default: INPUT.inspect.png in the current folder; none for an output]",
)
@click.option("--material", metavar="FORMULA", help="For an output: state this one's dose.  [default: H2O]")
@click.option(
    "--counts-per-photon",
    type=float,
    metavar="GAIN",
    help="For an output: the detector's gain.  [default: 1, if the noise is that of counted photons]",
)
@click.option("--frc", type=FILE, metavar="FRC.h5", help="For a result: its scan's ring correlation.")
@overwrite_option
@scan_options
@exclude_frames_option
@geometry_check_options
@settings_options
def command(paths: tuple[Path, ...], picture: Path | None, **options: Any) -> None:
    """Describe a scan and check its geometry against its frames.

    Also estimates the memory and time of `reconstruct` with the same options. Several inputs are
    the planes of a holotomography, or a series' scans, of which it reads the first. It then also estimates
    `joint`. Of an output, it shows a summary, a methods paragraph, and the command that repeats the run.
    """
    from bh_solvers.workflows.inspect import inspect_files
    from bh_solvers.workflows.request import Request

    for_paper = {name: options.pop(name) for name in ("material", "counts_per_photon", "frc")}
    for_paper = {name: value for name, value in for_paper.items() if value is not None}
    with command_job() as job:
        if job.comm.rank == 0:
            inspect_files(paths, Request.of(output=picture, **options), job, for_paper)
