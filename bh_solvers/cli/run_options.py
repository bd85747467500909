"""The options that every command which runs the solver shares.

@click.command()
@click.argument("path")
@output_option("RESULT.h5")       # output: Path
@scan_options                     # the keywords of `load`
@geometry_check_options           # check_geometry: bool, auto_geometry: bool
@run_options                      # settings: Settings, probe: Path | None, resume: bool
@checkpoint_option                # checkpoint_every: float, in seconds
def command(path, output, settings, probe, resume, checkpoint_every, ..., **geometry):
    check_outputs([output], input_files())
"""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.settings_file import settings_file_option
from bh_solvers.settings import CHOICES, Settings

Command = Callable[..., Any]
FILE = click.Path(path_type=Path, readable=False)


class _Bytes(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        from bh_solvers.quantities import parse_bytes

        return value if isinstance(value, int) else parse_bytes(value, "--memory")


class _Duration(click.ParamType):
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if isinstance(value, float):
            return value
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(s|min|h)\s*", value)
        if not match:
            self.fail(f"{value!r} is not a time with a unit, such as 30s, 5min or 1h", param, ctx)
        return float(match[1]) * {"s": 1, "min": 60, "h": 3600}[match[2]]


def _count(least: int) -> dict[str, Any]:
    return {"type": click.IntRange(min=least), "metavar": "N"}


# For each field of Settings: its help, and its type unless it is a choice or a switch.
_SETTINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "method": ("The solver. lsqml and adam are baselines for comparison.", {}),
    "iterations": ("Run exactly N iterations.  [default: until converged]", _count(0)),
    "paper": ("The method as published: the exact Hessian, no preconditioner.", {}),
    "refine_positions": ("Fit each frame's position.", {}),
    "refine_probe": ("Fit the probe.", {}),
    "coarse_positions": ("First correct positions that are far off, by cross-correlation.", {}),
    "coarse_to_fine": ("Start large near-field frames from the solution of binned ones.", {}),
    "batches": ("Start a dense scan of many frames from the solution of a part of them.", {}),
    "remove_zingers": ("Leave out single bright pixels from stray hits.", {}),
    "noise": ("The noise model. Use poisson at a few photons per pixel or fewer.", {}),
    "probe_modes": ("Incoherent probe modes, for a partly coherent beam.", _count(1)),
    "varying_probe": ("Eigenprobes, for a beam that changes from frame to frame.", _count(0)),
    "fit_flux": ("Fit an intensity factor for each frame.", {}),
    "fit_background": ("Fit an incoherent background on the detector.", {}),
    "shift": ("How the object is shifted by fractions of a pixel.", {}),
    "delta_beta": (
        "The sample's δ/β, for the start only.  [default: the best fit]",
        {"type": float, "metavar": "RATIO"},
    ),
    "threads": ("Threads of each process.  [default: the cores available]", _count(1)),
    "memory": ("The memory budget, such as 2GB.  [default: a share of what is free]", {"type": _Bytes()}),
    "device": ("Where to compute. cuda needs CuPy.", {}),
}


def _setting_option(name: str) -> Callable[[Command], Command]:
    flag, default, (text, typed) = name.replace("_", "-"), getattr(Settings, name), _SETTINGS[name]
    if isinstance(default, bool):
        # Both spellings, so that a flag can overrule a settings file either way.
        text += "  [default: on]" if default else ""
        return click.option(f"--{flag}/--no-{flag}", default=default, help=text)
    if name in CHOICES:
        typed = {"type": click.Choice(CHOICES[name])}
    return click.option(f"--{flag}", default=default, show_default=default is not None, help=text, **typed)


def settings_options(command: Command) -> Command:
    """A flag for each field of Settings, and --settings FILE.toml. The command receives `settings`."""
    names = [field.name for field in fields(Settings)]

    @functools.wraps(command)
    def with_settings(*arguments: Any, settings_file: Path | None, **options: Any) -> Any:
        settings = Settings(**{name: options.pop(name) for name in names})
        return command(*arguments, settings=settings, **options)

    decorated: Command = with_settings
    for name in reversed(names):
        decorated = _setting_option(name)(decorated)
    return settings_file_option(decorated)


probe_option = click.option(
    "--probe", type=FILE, metavar="FILE", help="Start from this probe: a .npy file, or an earlier result."
)
resume_option = click.option("--resume", is_flag=True, help="Go on from where the same command was stopped.")
checkpoint_option = click.option(
    "--checkpoint-every",
    type=_Duration(),
    default="1min",
    show_default=True,
    help="The time between checkpoints, such as 30s, 5min or 1h.",
)


def run_options(command: Command) -> Command:
    """The command receives `settings`, `probe` (a path for `io.loading.read_probe`) and `resume`."""
    return settings_options(probe_option(resume_option(command)))


def geometry_check_options(command: Command) -> Command:
    """The command receives `check_geometry` and `auto_geometry`, for `cli.checked_scan.checked_scan`."""
    check = click.option(
        "--check-geometry/--no-check-geometry",
        default=True,
        help="Stop if the frames clearly move otherwise than the positions say.  [default: on]",
    )
    auto = click.option(
        "--auto-geometry/--no-auto-geometry",
        default=False,
        help="Correct the position axes and the focus distance from how the frames move.",
    )
    return check(auto(command))


def output_option(metavar: str) -> Callable[[Command], Command]:
    return click.option(
        "-o", "--output", type=FILE, required=True, metavar=metavar, help="The file to write."
    )


def input_files(*other_outputs: str) -> list[Path]:
    """The existing files and folders in the running command's options, but `output` and `other_outputs`."""
    named: list[Any] = []
    for name, value in click.get_current_context().params.items():
        if name not in ("output", *other_outputs):
            named += value if isinstance(value, tuple | list) else [value]
    texts = [str(item) for item in named if isinstance(item, str | Path)]
    texts += [text.partition("::")[0] for text in texts if "::" in text]  # FILE::/dataset
    return [Path(text) for text in texts if os.path.exists(text)]  # noqa: PTH110 (Path.exists may raise)
