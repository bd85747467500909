"""The `bh-ptycho` group: finds the subcommands and turns errors into a message and a status."""

import gc
import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import click

from bh_solvers import __version__
from bh_solvers.cli.startup import prepare_process
from bh_solvers.errors import InputError

# Each is `bh_solvers.cli.<name>:command`. `--help` imports them all, so they import NumPy only when run.
COMMANDS = ("demo", "inspect", "reconstruct", "simulate", "frc", "stack", "series", "tomo", "joint")


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return import_module(f"bh_solvers.cli.{name}").command if name in COMMANDS else None


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, message="bh-ptycho %(version)s")
def group() -> None:
    """Ptychography with the bilinear Hessian: object, probe and positions with no step size to tune.

    Try `bh-ptycho demo` first; `bh-ptycho COMMAND --help` lists a command's options.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line and return its status: 2 for bad input, 128 + N after signal N."""
    try:
        status = group.main(arguments, "bh-ptycho", standalone_mode=False)
    except click.ClickException as error:
        message = error.format_message()
        if not message.startswith("Usage:"):  # a bare `bh-ptycho` has the help as its message
            context = getattr(error, "ctx", None)
            message = f"Error: {message}" + (f" (see {context.command_path} --help)" if context else "")
        click.echo(message, err=True)
        return error.exit_code
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        return 2
    except MemoryError:
        click.echo("Error: out of memory. Give a --memory that is free, or use --crop or --bin.", err=True)
        return 2
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return 128 + signal.SIGINT
    return status if isinstance(status, int) else 0


def main() -> NoReturn:
    prepare_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # µm in an ASCII locale, odd bytes in a file name
    status = run()
    gc.freeze()  # spares the collections at exit
    sys.exit(status)
