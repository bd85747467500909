"""The option --air, for every command that gives an image or a volume."""

from collections.abc import Callable

import click

from bh_solvers.cli.run_options import Command


def air_option(drawn_on: str, default: str | None = None) -> Callable[[Command], Command]:
    """The command receives `air` as text, for `read_air_mask`. drawn_on: the image whose shape a mask has."""
    return click.option(
        "--air",
        metavar="auto|MASK",
        default=default,
        show_default=default is not None,
        help="Refer the phase and the transmission to the air. With auto it is looked for. "
        f"A MASK is an image file that is non-zero in the air, and has the shape of {drawn_on}.",
    )
