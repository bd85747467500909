"""Text in whatever encoding an editor saved it. Free of heavy imports: settings are read at start-up."""

import codecs
import re
from pathlib import Path

from bh_solvers.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, else Windows-1252. `path` is for the message."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path} is not text, or is truncated") from error
        # Digits are the same in every legacy code page, and µ and ° in the common ones.
        # Only the bytes that are not UTF-8 are read so, since two editors may have written one file.
        legacy = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
        text = data.decode("utf-8", "surrogateescape").translate(legacy)
    text = text.rstrip("\x1a").lstrip("\ufeff")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError(f"{path} is not a text file")
    return re.sub("\r\n?", "\n", text)
