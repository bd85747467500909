"""`--settings FILE.toml`: any option of a command from a file. Flags on the command line win."""

import difflib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from bh_solvers.errors import InputError
from bh_solvers.text_files import decode

_LARGEST = 1 << 20


@dataclass(frozen=True)
class Borrowed:
    """As a command's context object: it also takes `lender`'s files, and skips what it has no use for."""

    lender: click.Command


def _long_flags(command: click.Command) -> dict[str, click.Parameter]:
    return {flag[2:]: option for option in command.params for flag in option.opts if flag.startswith("--")}


def _use_file(ctx: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        options = {flag: other for flag, other in _long_flags(ctx.command).items() if other is not option}
        lent = _long_flags(ctx.obj.lender) if isinstance(ctx.obj, Borrowed) else {}
        defaults = {}
        for key, value in _read(path).items():
            flag = key.replace("_", "-")
            if flag in lent and flag not in options:
                continue
            if flag not in options:
                near = difflib.get_close_matches(flag, options, 1)
                hint = f"Did you mean {near[0]}?" if near else "The keys are the flags that --help lists."
                raise InputError(f"{path}: `bh-ptycho {ctx.info_name}` has no setting {key!r}. {hint}")
            if options[flag].name in defaults:
                raise InputError(f"{path}: {flag} is set twice")
            defaults[str(options[flag].name)] = _as_typed(value, options[flag], ctx, path, key)
        ctx.default_map = defaults
    return path


def _read(path: Path) -> dict[str, Any]:
    import tomllib

    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST + 1)
        if len(content) > _LARGEST:
            raise ValueError("it is larger than 1 MB")
        return tomllib.loads(decode(content, path))
    except OSError as error:
        raise InputError(f"cannot read the settings file {path}: {error.strerror}") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not a TOML file: {error}. Lines look like focus-distance = "3.65mm".'
        ) from error


def _as_typed(value: Any, option: click.Parameter, ctx: click.Context, path: Path, key: str) -> Any:
    """The value as it would be typed, so that it meets a flag's checks: click would take 1.5 for 1."""

    def text(item: Any) -> str:
        if not isinstance(item, str | int | float) or isinstance(item, bool) or "\0" in str(item):
            raise InputError(f"{path}: {key} must be a number or a quoted string, not {item!r}")
        is_file = isinstance(option.type, click.Path) or option.metavar == "FILE"
        if is_file and not str(item).startswith("::"):  # that would be a dataset in the input
            return os.path.join(path.parent, os.path.expanduser(str(item)))  # noqa: PTH111, PTH118
        return str(item)

    if getattr(option, "is_flag", False):
        if not isinstance(value, bool):
            raise InputError(f"{path}: {key} must be true or false, not {value!r}")
        return value
    several = option.multiple or option.nargs != 1
    typed = [*map(text, value if isinstance(value, list) else [value])] if several else text(value)
    try:
        option.type_cast_value(ctx, typed)
    except (click.BadParameter, InputError) as error:
        raise InputError(f"{path}: {key}: {getattr(error, 'message', error)}") from error
    return typed


settings_file_option = click.option(
    "--settings",
    "settings_file",
    type=click.Path(path_type=Path),
    metavar="FILE.toml",
    is_eager=True,
    callback=_use_file,
    help="Read options from a TOML file, such as iterations = 100. Flags win.",
)
