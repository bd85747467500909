"""Lengths, energies and byte counts as people type them. Free of heavy imports."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import groupby
from numbers import Integral, Real

from bh_solvers.errors import InputError

HC_KEV_M = 1.23984198e-9
"""A photon's energy in keV times its wavelength in metres."""

JOULES_PER_KEV = 1.602176634e-16

_PREFIXES = {"": 1.0, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
SHORTEST_M, LONGEST_M = 1e-15, 1e12
"""Far beyond any experiment, yet products of several lengths stay within floating point."""

_ANGLES = dict.fromkeys(("deg", "degree", "°"), 1.0) | dict.fromkeys(("rad", "radian"), 180 / math.pi)
_UNITS = {
    "length": {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12, "micron": 1e-6}
    | dict.fromkeys(("å", "a", "angstrom", "ångström"), 1e-10)
    | {prefix + name: size for prefix, size in _PREFIXES.items() for name in ("metre", "meter")},
    "energy": {"kev": 1.0, "ev": 1e-3, "j": 1 / JOULES_PER_KEV, "joule": 1 / JOULES_PER_KEV}
    | {"electronvolt": 1e-3, "kiloelectronvolt": 1.0},
    "angle": {
        prefix + name: size * degrees
        for prefix, size in {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6}.items()
        for name, degrees in _ANGLES.items()
    }
    # "Grad" is German for degrees.
    | dict.fromkeys(("o", "grad", "degré", "grado", "gradi"), 1.0)
    | {"arcmin": 1 / 60, "arcminute": 1 / 60, "arcsec": 1 / 3600, "arcsecond": 1 / 3600}
    | dict.fromkeys(("turn", "rev", "revolution"), 360.0),
    "size": {"b": 1.0, "byte": 1.0}
    | {prefix + "b": 1000.0**power for power, prefix in enumerate("kmgt", 1)}
    # A lone letter is binary, as in Slurm's --mem.
    | {prefix + end: 1024.0**power for power, prefix in enumerate("kmgt", 1) for end in ("", "i", "ib")},
}
_EXAMPLES = {"length": "3.65mm or 55um", "energy": "12.658keV", "size": "2GB or 500MB"}
_QUANTITY = re.compile(r"([-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(.*)")


def unit_scale(unit: str, kind: str) -> float | None:
    """One `unit` of a "length", "energy", "angle" or "size" in m, keV, degrees or bytes; None if unknown."""
    name = unicodedata.normalize("NFKC", unit).strip(" \t\0").lower().replace("μ", "u")
    known = _UNITS[kind]
    return known.get(name) or (known.get(name.removesuffix("s")) if len(name) > 3 else None)


def parse_length(value: str | float, name: str = "a length") -> float:
    """Metres, from text with a unit or from a number of metres. `name` is for the message."""
    length = _parse(value, "length", name)
    if length and not SHORTEST_M <= abs(length) <= LONGEST_M:
        raise InputError(f"{name} must be between {SHORTEST_M:g} m and {LONGEST_M:g} m, not {value!r}")
    return length


def parse_energy(value: str | float, name: str = "the energy") -> float:
    """keV, from text with a unit or from a number of keV."""
    energy = _parse(value, "energy", name)
    if energy <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return energy


def parse_bytes(value: str | float, name: str = "the memory") -> int:
    """Bytes, from text with a unit (GB is 10⁹; GiB and G are 2³⁰) or from a number of bytes."""
    size = round(_parse(value, "size", name))
    if size <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    if size >= 2**63:
        raise InputError(f"{name} is more than any computer has: {value!r}")
    return size


def format_length(metres: float) -> str:
    """Four digits and a unit that `parse_length` reads back."""
    for unit, size in (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6)):
        if abs(metres) >= 0.99995 * size:
            return f"{metres / size:.4g} {unit}"
    return f"{metres / 1e-9:.4g} nm"


def format_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.0f} B"


def typed_length(metres: float) -> str:
    """As on a command line."""
    return format_length(metres).replace(" ", "").replace("µ", "u")


def format_duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1e3:.0f} ms"
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def parse_duration(value: str | float, name: str = "the time") -> float:
    """Seconds, from text with a unit or from a number of seconds."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0:
        return float(value)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(s|min|h)\s*", str(value))
    if not match:
        raise InputError(f"{name} must be a time with a unit, such as 30s, 5min or 1h, not {value!r}")
    return float(match[1]) * {"s": 1, "min": 60, "h": 3600}[match[2]]


def check_count(value: object, name: str, least: int, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        reach = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {reach}, not {value!r}")


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def summary_of(kind: str, lines: Sequence[str], warnings: Sequence[str] = ()) -> str:
    """As a `repr`, which is what a notebook shows."""
    doubts = [f"Warning: {text}" for text in warnings[:5]] + ["and more warnings"] * (len(warnings) > 5)
    return f"<{kind}: " + "\n  ".join(filter(None, [*lines, *doubts])) + ">"


def _parse(value: str | float, kind: str, name: str) -> float:
    example = f"as in {_EXAMPLES[kind]}"
    if isinstance(value, Real) and not isinstance(value, bool):
        result = math.inf if isinstance(value, int) and abs(value) > 1e308 else float(value)
    else:
        text = (
            unicodedata.normalize("NFKC", value).strip().replace("−", "-") if isinstance(value, str) else ""
        )
        match = _QUANTITY.fullmatch(text)
        if match is None:
            raise InputError(f"{name} must be a number with a unit, {example}, not {value!r}")
        number, unit = match.groups()
        if re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", number):
            raise InputError(
                f"the comma in {name} {value!r} is ambiguous: "
                f"write {number.replace(',', '.')} or {number.replace(',', '')}"
            )
        result = float(number.replace(",", "."))
        if not unit and result != 0:
            raise InputError(f"{name} needs a unit, {example}: {value!r} has none")
        scale = unit_scale(unit, kind) if unit else 1.0
        if scale is None:
            raise InputError(f"{name} has the unknown unit {unit!r}: write it {example}")
        result *= scale
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {value!r}")
    return result


def parse_indices(value: object, flag: str) -> tuple[int, ...]:
    """Numbers from 0 and ranges that include their ends, as in 3,17-20; or whole numbers. In rising order."""
    if value is None:
        return ()
    text = str(value)
    if (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes)
        and getattr(value, "shape", None) != ()
    ):
        text = ",".join(map(str, value))
    found: set[int] = set()
    for part in filter(None, re.split(r"[,\s]+", re.sub(r"\s*[-–]\s*", "-", text))):
        match = re.fullmatch("([0-9]{1,7})(?:-([0-9]{1,7}))?", part)
        if not match or int(match[2] or match[1]) < int(match[1]) or re.search(r"(^|,)\s*-", text):
            raise InputError(f"{flag} must list numbers from 0, as in 3,17-20, not {value!r:.60}")
        found.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(sorted(found))


def typed_indices(indices: Iterable[int]) -> str:
    """As `parse_indices` reads them."""
    runs = [
        [n for _, n in run] for _, run in groupby(enumerate(sorted(indices)), lambda pair: pair[1] - pair[0])
    ]
    return ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


def kept_indices(count: int, excluded: Sequence[int], what: str) -> list[int]:
    """Of so many frames or angles, which are `what`."""
    if excluded and max(excluded) >= count:
        raise InputError(
            f"cannot exclude number {max(excluded)}: the {what} are counted from 0 to {count - 1}"
        )
    if excluded and len(excluded) == count:
        raise InputError(f"all {count} {what} are excluded")
    return sorted(set(range(count)).difference(excluded))
