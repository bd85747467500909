"""The options that the commands share. A command hands them on to its workflow's request by name."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from bh_solvers.cli.settings_file import settings_file_option
from bh_solvers.quantities import parse_bytes, parse_duration, parse_length
from bh_solvers.settings import CHOICES, SMALLEST, Settings, flag

Command = Callable[..., Any]
FILE = click.Path(path_type=Path, readable=False)


class _Quantity(click.ParamType):
    def __init__(self, name: str, parse: Callable[[Any, str], float]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        return self._parse(value, param.opts[0] if param else f"the {self.name}")


def _setting_option(setting: Field) -> Callable[[Command], Command]:
    name, default, text = setting.name, setting.default, setting.metadata["help"]
    if isinstance(default, bool):
        # Both spellings, so that a flag can overrule a settings file either way.
        text += "  [default: on]" if default else ""
        return click.option(f"{flag(name)}/{flag('no_' + name)}", default=default, help=text)
    kind: Any = float
    metavar = setting.metadata["metavar"] or ("N" if name in SMALLEST else None)
    if name == "memory":
        kind = _Quantity("size", parse_bytes)
    elif metavar == "LENGTH":
        kind = _Quantity("length", parse_length)
    elif name in CHOICES:
        kind = click.Choice(CHOICES[name])
    elif name in SMALLEST:
        kind = click.IntRange(min=SMALLEST[name])
    return click.option(
        flag(name), type=kind, metavar=metavar, default=default, show_default=default is not None, help=text
    )


def settings_options(command: Command) -> Command:
    """A flag for each field of Settings, and --settings FILE.toml. The command gets those that were given."""

    @functools.wraps(command)
    def with_given(*arguments: Any, settings_file: Path | None, **options: Any) -> Any:
        source = click.get_current_context().get_parameter_source
        unsaid = [each.name for each in fields(Settings) if source(each.name) is ParameterSource.DEFAULT]
        return command(*arguments, **{name: value for name, value in options.items() if name not in unsaid})

    decorated: Command = with_given
    own = {option.name for option in getattr(command, "__click_params__", ())}  # as joint's --smoothing
    for setting in reversed([each for each in fields(Settings) if each.name not in own]):
        decorated = _setting_option(setting)(decorated)
    auto = click.option(
        "--auto/--no-auto",
        help="Try the options for real beams, and keep those that predict held-out pixels better. "
        "It includes --auto-geometry.",
    )
    return settings_file_option(auto(decorated))


probe_option = click.option(
    "--probe", type=FILE, metavar="FILE", help="Start from this probe: a .npy file, or an earlier result."
)
resume_option = click.option("--resume", is_flag=True, help="Go on from where the same command was stopped.")
checkpoint_option = click.option(
    "--checkpoint-every",
    type=_Quantity("time", parse_duration),
    help="The time between checkpoints, such as 30s, 5min or 1h. By default a minute, or as much longer as "
    "keeps them within 5% of the run's time.",
)


def run_options(command: Command) -> Command:
    return settings_options(probe_option(resume_option(command)))


def geometry_check_options(command: Command) -> Command:
    check = click.option(
        "--check-geometry/--no-check-geometry",
        default=True,
        help="Stop if the frames clearly move otherwise than the positions say.  [default: on]",
    )
    auto = click.option(
        "--auto-geometry/--no-auto-geometry",
        default=None,
        help="Correct the position axes and the focus distance from how the frames move.",
    )
    return check(auto(command))


overwrite_option = click.option(
    "--overwrite",
    is_flag=True,
    help="Replace an existing file even if it is not this command's kind of output.",
)


def output_option(metavar: str) -> Callable[[Command], Command]:
    output = click.option(
        "-o", "--output", type=FILE, required=True, metavar=metavar, help="The file to write."
    )
    return lambda command: output(overwrite_option(command))


@contextmanager
def command_job() -> Iterator[Any]:
    """The `Job` of all the processes that a launcher started. A stop on a signal becomes the exit status."""
    from bh_solvers.parallel.mpi import together
    from bh_solvers.report.progress import Display
    from bh_solvers.workflows.job import Job
    from bh_solvers.workflows.signals import Stopped

    context, signal = click.get_current_context(), 0
    inputs = tuple(filter(None, [context.params.get("settings_file")]))
    with together() as comm:
        try:
            yield Job(comm, Display(silent=comm.rank > 0), strict=True, inputs=inputs)
        except Stopped as stopped:
            signal = stopped.signal
    if signal:
        context.exit(128 + signal)
