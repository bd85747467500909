"""`bh-ptycho inspect`: what a file holds, whether its geometry is right, and what a run will take."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli import reconstruct
from bh_solvers.cli.run_options import FILE, geometry_check_options, input_files, settings_options
from bh_solvers.cli.scan_options import scan_options
from bh_solvers.cli.settings_file import Borrowed
from bh_solvers.settings import Settings


@click.command(context_settings={"obj": Borrowed(reconstruct.command)})
@click.argument("path", metavar="INPUT", type=FILE)
@click.option(
    "-o",
    "picture",
    type=FILE,
    metavar="PICTURE.png",
    help="The picture.  [default: INPUT.inspect.png in the current folder]",
)
@scan_options
@geometry_check_options
@settings_options
def command(
    path: Path,
    picture: Path | None,
    settings: Settings,
    check_geometry: bool,
    auto_geometry: bool,
    **geometry: Any,
) -> None:
    """Describe a scan and check its geometry against its frames.

    Also estimates the memory and time of `reconstruct` with the same options. INPUT may be a result file.
    """
    from bh_solvers.workflows.inspect import inspect_file

    inputs = input_files("picture")
    inspect_file(path, geometry, settings, picture, inputs, check=check_geometry, auto=auto_geometry)
