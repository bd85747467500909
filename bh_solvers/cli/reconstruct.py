"""`bh-ptycho reconstruct`: from a scan to a result file and its picture."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.air_option import air_option
from bh_solvers.cli.run_options import (
    FILE,
    checkpoint_option,
    command_job,
    geometry_check_options,
    output_option,
    run_options,
)
from bh_solvers.cli.scan_options import exclude_frames_option, scan_options
from bh_solvers.cli.startup import defer_numpy_tools


@click.command()
@click.argument("paths", metavar="INPUT...", type=FILE, nargs=-1, required=True)
@output_option("RESULT.h5")
@scan_options
@exclude_frames_option
@geometry_check_options
@run_options
@checkpoint_option
@click.option("--start", type=FILE, metavar="RESULT.h5", help="Start from an earlier result of this scan.")
@air_option("the result's object")
@click.option("--tiff/--no-tiff", help="Also write RESULT_phase.tif and RESULT_amplitude.tif.")
@click.option("--ptychodus/--no-ptychodus", help="Also write RESULT_product.h5, which Ptychodus opens.")
@click.option("--picture/--no-picture", default=True, help="Draw RESULT.png.  [default: on]")
def command(paths: tuple[Path, ...], **options: Any) -> None:
    """Reconstruct the object, probe and positions of a scan, or one object from several scans.

    Several scans must overlap. Each gets its own offset and exposure, and its own probe if the data show one.

    Writes RESULT.h5, a picture RESULT.png, and RESULT.h5.checkpoint for --resume. Ctrl-C and SIGTERM save
    all three and stop. Under mpiexec the ranks share the frames.
    """
    defer_numpy_tools()
    from bh_solvers.workflows.reconstruct import ScanRequest, reconstruct_files

    with command_job() as job:
        reconstruct_files(paths, ScanRequest.of(**options), job)
