"""`bh-ptycho demo`: from nothing to a picture, checked against the truth."""

from pathlib import Path

import click

from bh_solvers.cli.run_options import FILE, command_job, overwrite_option


@click.command()
@click.option(
    "-o", "--output", type=FILE, default="demo", metavar="DIR", show_default=True, help="The folder."
)
@overwrite_option
def command(output: Path, overwrite: bool) -> None:
    """Reconstruct a simulated scan, and compare with its truth."""
    from bh_solvers.workflows.demo import demonstrate

    with command_job() as job:
        demonstrate(output, overwrite, job)
