"""`bh-ptycho reconstruct`: from a scan to a result file and its picture."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.run_options import (
    FILE,
    checkpoint_option,
    geometry_check_options,
    input_files,
    output_option,
    run_options,
)
from bh_solvers.cli.scan_options import SCAN_KEYWORDS, scan_options
from bh_solvers.cli.startup import defer_numpy_tools


@click.command()
@click.argument("path", metavar="INPUT", type=FILE)
@output_option("RESULT.h5")
@scan_options
@geometry_check_options
@run_options
@checkpoint_option
@click.option("--start", type=FILE, metavar="RESULT.h5", help="Start from an earlier result of this scan.")
@click.option("--tiff/--no-tiff", help="Also write RESULT_phase.tif and RESULT_amplitude.tif.")
@click.option("--picture/--no-picture", default=True, help="Draw RESULT.png.  [default: on]")
@click.pass_context
def command(ctx: click.Context, output: Path, tiff: bool, picture: bool, **options: Any) -> None:
    """Reconstruct the object, probe and positions of one scan.

    Writes RESULT.h5, a picture RESULT.png, and RESULT.h5.checkpoint for --resume. Ctrl-C and SIGTERM save
    all three and stop. Under mpiexec the ranks share the frames.
    """
    defer_numpy_tools()
    from bh_solvers.parallel.mpi import together
    from bh_solvers.workflows.outputs import Outputs
    from bh_solvers.workflows.reconstruct import reconstruct_file

    geometry = {name: options.pop(name) for name in SCAN_KEYWORDS}
    outputs = Outputs(output, picture=picture, tiff=tiff)
    with together() as comm:
        stopped_by = reconstruct_file(
            geometry=geometry, inputs=input_files(), outputs=outputs, comm=comm, **options
        )
    if stopped_by:
        ctx.exit(128 + stopped_by)
