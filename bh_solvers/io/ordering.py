"""The natural order of names: scan_2 before scan_10."""

import os
import re


def natural_key(name: str | os.PathLike[str]) -> tuple[list[str | int], str]:
    text = os.fspath(name)
    parts = re.split("([0-9]+)", text.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text
