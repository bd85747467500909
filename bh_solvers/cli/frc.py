"""`bh-ptycho frc`: the resolution of a scan, from the ring correlation of two halves or two repeats."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.run_options import (
    FILE,
    command_job,
    geometry_check_options,
    overwrite_option,
    probe_option,
    settings_options,
)
from bh_solvers.cli.scan_options import exclude_frames_option, scan_options


@click.command()
@click.argument("path", metavar="INPUT", type=FILE)
@click.argument("repeat", type=FILE, required=False)
@click.option(
    "-o",
    "--output",
    type=FILE,
    default="frc.h5",
    show_default=True,
    metavar="FRC.h5",
    help="The file for the curve; the picture goes beside it. FRC.png gives the picture alone.",
)
@overwrite_option
@scan_options
@exclude_frames_option
@geometry_check_options
@settings_options
@probe_option
def command(path: Path, repeat: Path | None, **options: Any) -> None:
    """Measure the resolution by Fourier ring correlation.

    Two interleaved halves of the frames are reconstructed apart, with the options of `reconstruct`. With a
    REPEAT of the scan, the two whole scans are. The resolution is where their correlation falls below the
    half-bit threshold. Under mpiexec the ranks share the frames.
    """
    from bh_solvers.workflows.reconstruct import ScanRequest
    from bh_solvers.workflows.resolution import measure_files

    with command_job() as job:
        measure_files([path, repeat] if repeat else [path], ScanRequest.of(**options), job)
