"""`bh-ptycho series`: from the scans of a rotation series to one file of projections."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.run_options import (
    FILE,
    Command,
    checkpoint_option,
    command_job,
    geometry_check_options,
    output_option,
    run_options,
)
from bh_solvers.cli.scan_options import exclude_angles_option, scan_options
from bh_solvers.quantities import typed_indices


def scans_and_angles(command: Command) -> Command:
    """The command receives `paths` and `angles`."""
    angles = click.option(
        "--angles",
        type=FILE,
        metavar="FILE",
        help="One angle in degrees for each scan, in the inputs' natural order.  [default: those stored]",
    )
    return click.argument("paths", metavar="INPUT...", type=FILE, nargs=-1, required=True)(angles(command))


@click.command()
@scans_and_angles
@output_option("SERIES.h5")
@scan_options
@exclude_angles_option
@geometry_check_options
@run_options
@checkpoint_option
@click.option(
    "--probe-angles",
    type=click.IntRange(min=1),
    default=8,
    show_default=True,
    metavar="N",
    help="How many angles the shared probe is fitted to.",
)
@click.option(
    "--probe-iterations",
    type=click.IntRange(min=0),
    metavar="N",
    help="Fit the shared probe for exactly N iterations.  [default: until converged]",
)
@click.option(
    "--probe-per-angle/--no-probe-per-angle",
    help="Let each angle refine the shared probe in the end, for a beam that drifts.",
)
@click.option(
    "--watch",
    is_flag=True,
    help="Go on with each new scan that is named like the inputs, once it is complete.",
)
@click.option(
    "--watch-timeout",
    metavar="TIME",
    help="End after so long without a new scan, such as 10min.  [default: when --angles is used up]",
)
@click.option("--picture/--no-picture", default=True, help="Draw SERIES.png.  [default: on]")
@click.pass_context
def command(ctx: click.Context, paths: tuple[Path, ...], angles: Path | None, **options: Any) -> None:
    """Reconstruct every angle of a rotation series, for `bh-ptycho tomo`.

    One probe is fitted to several angles together; then each core of the machine, or of each rank under
    mpiexec, takes one angle after another. --iterations counts for each angle. Each is saved as it ends,
    whatever --checkpoint-every says, and --resume does only the rest. The status is 1 if an angle failed,
    or if --watch had to leave one out.
    The inputs may also be the planes of a holotomography.
    """
    from bh_solvers.workflows.series.run import SeriesRequest, reconstruct_series
    from bh_solvers.workflows.series.scans import named
    from bh_solvers.workflows.series.watch import watch_series

    with command_job() as job:
        request = SeriesRequest.of(**options)
        if request.watch:
            series, gaps = watch_series(paths, angles, request, job)
        else:
            series, gaps = reconstruct_series(paths, angles, request, job), ()
    if series.failed and job.comm.rank == 0:
        lines = "".join(f"\n  {named(series.names[index], series.reasons[index])}" for index in series.failed)
        click.echo(
            f"Error: {len(series.failed)} of {len(series)} angles failed. Repair and --resume, or add "
            f"--exclude {typed_indices([*request.exclude, *series.failed])}.{lines}",
            err=True,
        )
    ctx.exit(int(bool(series.failed or gaps)))
