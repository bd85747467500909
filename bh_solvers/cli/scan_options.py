"""The options that say how to read a scan. Their values are the keywords of `load`; None is "not given"."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_IMAGES = "a file, a folder, FILE::/dataset, or ::/dataset in the input."
_OPTIONS: dict[str, tuple[str, str]] = {
    "focus_distance": (
        "LENGTH",
        "Focus to sample in a cone beam, as 3.65mm; negative upstream of the focus.",
    ),
    "energy": ("ENERGY", "Photon energy, as 12.658keV."),
    "distance": ("LENGTH", "Sample to detector, as 1.12m."),
    "pixel_size": ("LENGTH", "The detector's pixel before --bin, as 55um."),
    "far_field": ("", "The frames are diffraction patterns. [default: what the file says, else near field]"),
    "beam_centre": ("ROW,COLUMN", "Far field: the pixel that the direct beam hits. [default: found]"),
    "positions": (
        "FILE",
        "A table of x and y, one line a frame, in place of the stored ones. Repeat it for planes.",
    ),
    "position_unit": ("UNIT", "The positions' unit (m, mm, um, nm or px), whatever their file says."),
    "position_axes": ("AXES", "Swap or negate the positions' axes, as x,y or -y,x. [default: y,x]"),
    "position_turn": ("DEGREES", "Turn the positions from rows towards columns, after --position-axes."),
    "crop": ("SIZE", "Keep the central 512 or 512x640 pixels, or the rows and columns 100:612,0:640."),
    "bin": ("N", "Sum blocks of N × N pixels, after --crop."),
    "dark": ("FILE", f"Frames without the beam: {_IMAGES}"),
    "flat": ("FILE", "Frames without the sample, given like --dark."),
    "mask": ("FILE", "An image that is non-zero at bad pixels, given like --dark."),
    "exclude_frames": ("LIST", "Frames to leave out of each scan, counted from 0, as 3,17-20."),
    "entry": ("NAME", "Which entry to read from a file that has several."),
    "frames_path": ("PATH", "The dataset of frames, in any HDF5 or .npz file."),
    "positions_path": ("PATH", "The dataset of positions, or two of them as XPATH,YPATH."),
}


def scan_options(command: Command) -> Command:
    """Add the options to a click command. Quantities stay text: `load` parses and checks them."""
    return reading_options(*_OPTIONS)(command)


def reading_options(*names: str) -> Callable[[Command], Command]:
    """Some of the `scan_options`."""

    def decorate(command: Command) -> Command:
        for name in reversed(names):
            metavar, text = _OPTIONS[name]
            if name == "far_field":
                command = click.option("--far-field/--near-field", name, default=None, help=text)(command)
                continue
            more: dict[str, Any] = (
                {"multiple": True, "callback": _one_or_several} if name == "positions" else {}
            )
            kind, flag = int if name == "bin" else str, "--" + name.replace("_", "-")
            flags = [flag, *["--bad-pixels"] * (name == "mask")]
            command = click.option(*flags, name, type=kind, metavar=metavar, help=text, **more)(command)
        return command

    return decorate


def _one_or_several(ctx: click.Context, option: click.Parameter, values: tuple[str, ...]) -> Any:
    return values[0] if len(values) == 1 else values or None


exclude_frames_option = click.option("--exclude", metavar="LIST", help="Short for --exclude-frames.")
exclude_angles_option = click.option(
    "--exclude",
    metavar="LIST",
    help="Angles to leave out, by their places among the inputs from 0, as 3,17-20.",
)
