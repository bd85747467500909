"""`bh-ptycho stack`: from scans at several energies or times to registered images."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.air_option import air_option
from bh_solvers.cli.run_options import FILE, command_job, geometry_check_options, output_option, run_options
from bh_solvers.cli.scan_options import scan_options
from bh_solvers.cli.series import end_with_failures, watch_options


@click.command()
@click.argument("paths", metavar="INPUT...", type=FILE, nargs=-1, required=True)
@output_option("STACK.h5")
@scan_options
@click.option(
    "--exclude",
    metavar="LIST",
    help="Scans to leave out, by their places among the inputs from 0, as 3,17-20.",
)
@geometry_check_options
@run_options
@air_option("the stack's images", default="auto")
@watch_options("on Ctrl-C")
@click.option("--picture/--no-picture", default=True, help="Draw STACK.png.  [default: on]")
@click.option("--tiff", is_flag=True, help="Also write the optical density and the phase as TIFF stacks.")
@click.option("--zarr", is_flag=True, help="Also write both as OME-Zarr.")
@click.option("--nxstxm", is_flag=True, help="Also write the transmission as NeXus NXstxm, for MANTiS.")
def command(paths: tuple[Path, ...], **options: Any) -> None:
    """Reconstruct one sample at several energies or times.

    Each scan is solved from its neighbour's probe, by a core of the machine or of a rank under mpiexec. The
    images are then put on one grid, registered, and referred to the air. Each scan is saved as it ends, and
    --resume does only the rest. The status is 1 if a scan failed, or if --watch had to leave one out.
    """
    from bh_solvers.workflows.stack.run import Stacking, StackRequest, reconstruct_stack

    with command_job() as job:
        steps = Stacking(StackRequest.of(**options), job)
        stack, gaps = reconstruct_stack(paths, steps)
    end_with_failures(stack, gaps, steps)
