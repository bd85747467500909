"""EDF and TIFF files as stacks, through fabio and tifffile."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.file_kinds import kind_of
from bh_solvers.io.stacks import Stack, stack_shape


def image_kind(path: Path) -> str | None:
    """ "edf", "tiff" or None."""
    kind = kind_of(path)
    if kind in ("gzip", "bz2") and ".edf" in path.name.lower():
        return "edf"
    return kind if kind in ("edf", "tiff") else None


def open_images(path: Path) -> Stack:
    kind = image_kind(path)
    if kind is None:
        raise InputError(
            f"{path} is {'empty' if kind_of(path) == 'empty' else 'neither an EDF nor a TIFF file'}"
        )
    return EdfStack(path) if kind == "edf" else TiffStack(path)


@contextmanager
def _decoding(path: Path, library: str) -> Iterator[None]:
    """Both libraries log some damage and carry on with zeros or fewer images: make that an error."""
    complaints: list[logging.LogRecord] = []
    handler = logging.Handler(logging.ERROR)
    handler.emit = complaints.append  # type: ignore[method-assign, assignment]
    logger = logging.getLogger(library)
    logger.addHandler(handler)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # On a damaged file they raise almost any type.
        raise InputError(f"{path} is truncated, damaged or not supported: {error}") from error
    finally:
        logger.removeHandler(handler)
    if complaints:
        raise InputError(f"{path} is truncated or damaged: {complaints[0].getMessage()}")


class EdfStack(Stack):
    """motors: the names and positions in each image's header."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        with self._opened() as file:
            if file.incomplete_file or not file.nframes:
                raise InputError(f"{path} is truncated")
            images = [file.get_frame(i) for i in range(file.nframes)]
            if len({(image.shape, image.dtype) for image in images}) > 1 or len(images[0].shape) != 2:
                raise InputError(f"{path} does not hold images of one shape and type")
            self.dtype = np.dtype(images[0].dtype).newbyteorder("=")
            self.shape = stack_shape((len(images), *images[0].shape), self.dtype, str(path))
            self.motors = [_motors(image.header) for image in images]

    def read(self, start: int, stop: int) -> np.ndarray:
        with self._opened() as file:
            return np.array([file.get_frame(i).data for i in range(start, stop)], self.dtype)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            from fabio.edfimage import EdfImage
        except ImportError as error:
            raise InputError(
                f"{self._path} is EDF, which needs fabio: pip install 'bh-solvers[formats]'"
            ) from error
        with _decoding(self._path, "fabio"), EdfImage() as file:
            yield file.read(str(self._path))


def _motors(header: Any) -> dict[str, str]:
    names, values = (header.get(key, "").split() for key in ("motor_mne", "motor_pos"))
    return dict(zip(names, values, strict=True)) if len(names) == len(values) else {}


class TiffStack(Stack):
    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        with self._opened() as file:
            first, pages = file.pages[0], list(file.pages)
            if first.samplesperpixel > 1 and first.axes.endswith("S"):
                raise InputError(f"{path} is a colour picture, not a detector's counts")
            if any(page.shape != first.shape or page.dtype != first.dtype for page in pages):
                raise InputError(f"{path} does not hold images of one shape and type")
            ends = (sum(piece) for p in pages for piece in zip(p.dataoffsets, p.databytecounts, strict=True))
            self.dtype = np.dtype(first.dtype).newbyteorder("=")
            # A stack of three or four may be stored as the planes of one page.
            self._planes, *frame = stack_shape(first.shape, self.dtype, str(path))
            count, self._offset = self._planes * len(pages), None
            if len(pages) == 1 and file.is_imagej and file.series[0].size > first.size:
                # ImageJ describes only the first image of a stack beyond 4 GB.
                count, self._offset = file.series[0].size // math.prod(frame), first.dataoffsets[0]
                self._stored_dtype = self.dtype.newbyteorder(file.byteorder)
            if max(ends) > file.filehandle.size:
                raise InputError(f"{path} is truncated")
            self.shape = (count, *frame)

    def read(self, start: int, stop: int) -> np.ndarray:
        with self._opened() as file:
            if self._offset is not None:
                stack = np.memmap(self._path, self._stored_dtype, "r", self._offset, self.shape)
                return np.array(stack[start:stop], self.dtype)
            pages = range(start // self._planes, -(-stop // self._planes))
            images = np.array([file.pages[i].asarray(maxworkers=1) for i in pages], self.dtype)
            return images.reshape(-1, *self.shape[1:])[start % self._planes :][: stop - start]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import tifffile

        with _decoding(self._path, "tifffile"), tifffile.TiffFile(self._path) as file:
            yield file
