"""`bh-ptycho tomo`: from a series, or from radiographs, to a volume."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.air_option import air_option
from bh_solvers.cli.run_options import FILE, command_job, output_option
from bh_solvers.cli.scan_options import exclude_angles_option, reading_options
from bh_solvers.cli.settings_file import settings_file_option

_COUNT: dict[str, Any] = {"type": click.IntRange(1, 2**15), "metavar": "N"}
size_option = click.option(
    "--size", **_COUNT, help="Voxels across a slice.  [default: the detector's or the sample's]"
)
rows_option = click.option(
    "--rows",
    **_COUNT,
    help="Slices, about the middle of the field.  [default: the detector's, or a flat sample's thickness]",
)
projection_air_option = air_option("a radiograph; for a series, its middle lies on the scanned field's")
_TILT: dict[str, Any] = {"type": float, "metavar": "DEGREES"}
roll_option = click.option("--roll", **_TILT, help="The axis's tilt about the beam.  [default: found]")
pitch_option = click.option(
    "--pitch",
    **_TILT,
    help="The axis's tilt towards the beam. Laminography's, up to 60, must be given, and is refined.  "
    "[default: found, up to 10]",
)


@click.command("tomo")
@click.argument("path", metavar="INPUT", type=FILE)
@output_option("VOLUME.h5")
@click.option(
    "--angles",
    type=FILE,
    metavar="FILE",
    help="Degrees, in place of the stored ones: a table, or FILE::/dataset.",
)
@exclude_angles_option
@projection_air_option
@reading_options("frames_path", "dark", "flat", "mask", "entry", "crop", "bin")
@click.option(
    "--pixel-size", metavar="LENGTH", help="The pixel at the sample before --bin, in place of the stored one."
)
@click.option(
    "--axis", type=float, metavar="COLUMN", help="Take the axis to be here, and do not align the projections."
)
@click.option("--horizontal-axis", is_flag=True, help="The axis runs along the radiographs' rows.")
@roll_option
@pitch_option
@size_option
@rows_option
@click.option(
    "--engine",
    type=click.Choice(["auto", "builtin", "iterative", "scikit-image", "tomopy"]),
    default="auto",
    show_default=True,
    help="What makes the slices. builtin back-projects, the fastest way. iterative fits a penalised volume. "
    "auto takes that for a missing wedge, for laminography and if one of the next four options is given.",
)
@click.option(
    "--smoothing", type=float, metavar="X", help="The penalty's weight.  [default: 1, to suit the noise]"
)
@click.option("--iterations", **_COUNT, help="Of the iterative solve.  [default: until it settles]")
@click.option(
    "--positive/--no-positive",
    default=None,
    help="Hold δ or the attenuation at zero or above.  [default: if the sample stands in air]",
)
@click.option(
    "--support",
    metavar="auto|none|RADIUS",
    help="Hold the volume at zero beyond so many voxels from the axis.  [default: auto, the outlines]",
)
@click.option(
    "--filter",
    type=click.Choice(["ramp", "shepp-logan", "hann"]),
    default="ramp",
    show_default=True,
    help="From the sharpest to the least noisy.",
)
@click.option("--remove-rings", is_flag=True, help="Take the detector's stripes out of radiographs.")
@click.option("--fsc", is_flag=True, help="Estimate the resolution from the volumes of even and odd angles.")
@click.option("--picture/--no-picture", default=True, help="Draw VOLUME.png.  [default: on]")
@click.option("--zarr/--no-zarr", help="Also write VOLUME_delta.ome.zarr and VOLUME_beta.ome.zarr.")
@click.option("--tiff/--no-tiff", help="Also write VOLUME_delta.tif and VOLUME_beta.tif.")
@click.option(
    "--projections", type=FILE, metavar="FILE.h5", help="Also write the aligned projections as Data Exchange."
)
@click.option("--threads", **_COUNT, help="Threads.  [default: the cores available]")
@click.option("--memory", metavar="SIZE", help="The budget, such as 2GB.  [default: a share of what is free]")
@settings_file_option
def command(path: Path, settings_file: Path | None, **options: Any) -> None:
    """Align a series and reconstruct δ and β.

    INPUT comes from `bh-ptycho series`. Radiographs give attenuation instead: Data Exchange, NXtomo, datasets
    in any HDF5 file, or a folder of TIFF or EDF images. A picture is saved beside the volume. Under
    mpiexec the ranks share the projections and the slices.
    """
    from bh_solvers.workflows.tomo.request import VolumeRequest
    from bh_solvers.workflows.tomo.run import reconstruct_volume

    with command_job() as job:
        reconstruct_volume(path, VolumeRequest.of(**options), job)
