"""`bh-ptycho joint`: from the scans of a rotation series straight to a volume."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.run_options import (
    FILE,
    checkpoint_option,
    command_job,
    geometry_check_options,
    output_option,
    run_options,
)
from bh_solvers.cli.scan_options import exclude_angles_option, scan_options
from bh_solvers.cli.series import scans_and_angles
from bh_solvers.cli.tomo import pitch_option, projection_air_option, roll_option, rows_option, size_option


@click.command()
@scans_and_angles
@output_option("VOLUME.h5")
@scan_options
@exclude_angles_option
@geometry_check_options
@run_options
@checkpoint_option
@click.option("--start", type=FILE, metavar="FILE.h5", help="Start from a volume or a series of these scans.")
@click.option(
    "--smoothing",
    type=float,
    default=1.0,
    show_default=True,
    metavar="FACTOR",
    help="The weight of the total variation, relative to the one that suits the noise. 0 turns it off.",
)
@click.option("--fix-delta-beta", type=float, metavar="RATIO", help="Hold δ/β, for a sample of one material.")
@click.option(
    "--deformation/--no-deformation",
    help="Fit how the sample changes with the scans' order. The volume then shows it at the first view.",
)
@projection_air_option
@roll_option
@pitch_option
@size_option
@rows_option
@click.option("--tiff/--no-tiff", help="Also write VOLUME_delta.tif and VOLUME_beta.tif.")
@click.option("--zarr/--no-zarr", help="Also write VOLUME_delta.ome.zarr and VOLUME_beta.ome.zarr.")
@click.option("--picture/--no-picture", default=True, help="Draw VOLUME.png.  [default: on]")
@click.pass_context
def command(ctx: click.Context, paths: tuple[Path, ...], angles: Path | None, **options: Any) -> None:
    """Fit δ and β, one probe and all positions to the frames of every angle at once.

    For low dose, few positions, or the planes of a holotomography. It starts from a short `series` and
    `tomo`; --iterations counts the joint fit's own. Under mpiexec the ranks share the angles and the volume.
    It has no --paper, --method lsqml or adam. The status is 1 if a scan could not be read.
    """
    from bh_solvers.workflows.joint.request import JointRequest
    from bh_solvers.workflows.joint.run import reconstruct_joint

    with command_job() as job:
        unread = reconstruct_joint(paths, angles, JointRequest.of(**options), job).unread
    ctx.exit(int(bool(unread)))
