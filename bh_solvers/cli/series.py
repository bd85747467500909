"""`bh-ptycho series`: from the scans of a rotation series to one file of projections."""

from collections.abc import Callable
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


def watch_options(ending: str) -> Callable[[Command], Command]:
    """ending: when watching ends without a timeout."""
    watch = click.option(
        "--watch",
        is_flag=True,
        help="Go on with each new scan that is named like the inputs, once it is complete.",
    )
    timeout = click.option(
        "--watch-timeout",
        metavar="TIME",
        help=f"End after so long without a new scan, such as 10min.  [default: {ending}]",
    )
    return lambda command: watch(timeout(command))


def end_with_failures(output: Any, gaps: tuple[str, ...], steps: Any) -> None:
    """Name the scans of a `Series` or `Stack` that failed, and set the exit status."""
    from bh_solvers.workflows.series.scans import named

    if output.failed and steps.job.comm.rank == 0:
        lines = "".join(f"\n  {named(output.names[index], output.reasons[index])}" for index in output.failed)
        click.echo(
            f"Error: {len(output.failed)} of {len(output)} {steps.scans_type.noun}s failed. Repair and "
            f"--resume, or add --exclude {typed_indices([*steps.request.exclude, *output.failed])}.{lines}",
            err=True,
        )
    click.get_current_context().exit(int(bool(output.failed or gaps)))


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
@watch_options("when --angles is used up")
@click.option("--picture/--no-picture", default=True, help="Draw SERIES.png.  [default: on]")
def command(paths: tuple[Path, ...], angles: Path | None, **options: Any) -> None:
    """Reconstruct every angle of a rotation series, for `bh-ptycho tomo`.

    One probe is fitted to several angles together; then each core of the machine, or of each rank under
    mpiexec, takes one angle after another. --iterations counts for each angle. Each is saved as it ends,
    whatever --checkpoint-every says, and --resume does only the rest. The status is 1 if an angle failed,
    or if --watch had to leave one out.
    The inputs may also be the planes of a holotomography.
    """
    from bh_solvers.workflows.series.run import Rotation, SeriesRequest, reconstruct_series
    from bh_solvers.workflows.series.watch import watch_scans

    with command_job() as job:
        steps = Rotation(SeriesRequest.of(**options), job)
        if steps.request.watch:
            series, gaps = watch_scans(paths, angles, steps)
        else:
            series, gaps = reconstruct_series(paths, angles, steps.request, job), ()
    end_with_failures(series, gaps, steps)
