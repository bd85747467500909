"""The names of the files that go with an output."""

from pathlib import Path

_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".cxi")


def beside(output: Path, ending: str) -> Path:
    """run_3.65mm has no suffix to drop, or it would share its picture with run_3.70mm."""
    return output.parent / ((output.stem if output.suffix.lower() in _SUFFIXES else output.name) + ending)
