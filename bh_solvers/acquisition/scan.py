"""A scan in the terms that the model needs: frames, positions in object pixels, a parallel beam."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from bh_solvers.acquisition.chains import Chosen
from bh_solvers.acquisition.references import OddReferences, odd_references, spread_frames, without
from bh_solvers.acquisition.table import FrameTable, scan_means
from bh_solvers.errors import InputError
from bh_solvers.kernels.device import GpuFrames, is_on_gpu
from bh_solvers.quantities import LONGEST_M, SHORTEST_M, format_length

SMALLEST_FRAME = 4
LARGEST_FRAME = 16384
MOST_FRAMES = 10_000_000
_FARTHEST_POSITION = 1e15
"""Beyond it, float64 holds no fraction of a pixel."""


class Frames(Protocol):
    """A (K, H, W) stack that may live on disk. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, frames: slice, /) -> Any: ...


class Origin(NamedTuple):
    """How a scan was read: from which input, with which keywords of `load`, and from which files."""

    path: Path
    geometry: dict[str, Any]
    files: tuple[Path, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Intensities and what is known of how they were measured. See docs/conventions.md for signs and axes.

    frames: (K, H, W) counts. In the far field the zero frequency is at (H // 2, W // 2).
    positions: (K, 2), (row, column) of the probe's window on the object, in object pixels, up to an offset.
    pixel_size_m: the object's pixel.
    distance_m: sample to detector in the equivalent parallel beam; negative upstream of a focus.
    good_pixels: (H, W), True where a pixel is good. `mask` is another name for it.
    flat, dark: (H, W), or stacks of them: the beam without the sample, and the detector without the beam.
    probe: (h, w) or (modes, h, w), a first guess on any scale.
    notes: what the reader changed or assumed, for the user to see.
    magnification: of the cone beam that pixel and distance were scaled from. Only messages use it.
    excluded: the frames of its file that were left out. Messages count frames as the file does.
    table: where `reconstruct` has joined several scans. It then holds their masks, flats and darks.

    Only a far-field scan may leave out the three lengths. Any of the arrays may be CuPy's.
    """

    frames: Frames
    positions: np.ndarray
    _: KW_ONLY
    pixel_size_m: float | None = None
    wavelength_m: float | None = None
    distance_m: float | None = None
    far_field: bool = False
    mask: np.ndarray | None = None
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None
    probe: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    magnification: float = 1.0
    excluded: tuple[int, ...] = ()
    table: FrameTable | None = None
    origin: Origin | None = field(default=None, init=False)
    """`load` sets it. A changed copy has none."""

    def __init__(
        self, frames: Frames, positions: np.ndarray, *, pixel_size_m: float | None = None,
        wavelength_m: float | None = None, distance_m: float | None = None, far_field: bool = False,
        good_pixels: np.ndarray | None = None, mask: np.ndarray | None = None, flat: np.ndarray | None = None,
        dark: np.ndarray | None = None, probe: np.ndarray | None = None, notes: Iterable[str] = (),
        magnification: float = 1.0, excluded: tuple[int, ...] = (), table: FrameTable | None = None,
    ) -> None:  # fmt: skip
        if not isinstance(far_field, bool | np.bool_):
            raise InputError(f"far_field must be true or false, not {far_field!r}")
        if mask is not None and good_pixels is not None:
            raise InputError("give either good_pixels or mask: they are two names for one thing")
        frames = _checked_frames(frames)
        count, shape = frames.shape[0], tuple(frames.shape[1:])
        lengths = {"pixel_size_m": pixel_size_m, "wavelength_m": wavelength_m, "distance_m": distance_m}
        vars(self).update(
            frames=frames,
            positions=_checked_positions(positions, count),
            far_field=bool(far_field),
            mask=_checked_mask(good_pixels if mask is None else mask, shape),
            flat=_checked_images(flat, shape, "flat"),
            dark=_checked_images(dark, shape, "dark"),
            probe=None if probe is None else checked_probe(probe),
            notes=(notes,) if isinstance(notes, str) else tuple(notes),
            magnification=magnification,
            excluded=excluded,
            table=table,
            **{name: _checked_length(length, name, far_field) for name, length in lengths.items()},
        )

    @property
    def good_pixels(self) -> np.ndarray | None:
        return self.mask

    def __repr__(self) -> str:
        lengths = {name: getattr(self, f"{name}_m") for name in ("pixel_size", "wavelength", "distance")}
        lines = [
            "<Scan: {} frames of {} × {}, ".format(*self.frames.shape)
            + ("far field" if self.far_field else "near field"),
            "positions over {:.4g} × {:.4g} pixels".format(*np.ptp(self.positions, axis=0)),
            ", ".join(f"{name.replace('_', ' ')} {format_length(x)}" for name, x in lengths.items() if x),
            ", ".join(
                f"with a {n}" for n in ("mask", "flat", "dark", "probe") if getattr(self, n) is not None
            ),
        ]
        return "\n  ".join(filter(None, lines)) + ">"

    @cached_property
    def _odd_references(self) -> OddReferences:
        return screened(self._images("dark"), self._images("flat"), self.frames, self.mask)

    @cached_property
    def _parts(self) -> list["Scan"]:
        assert self.table
        return [
            replace(
                self, frames=Chosen(self.frames, np.arange(rows.start, rows.stop)),
                positions=self.positions[rows], mask=own.mask, flat=own.flat, dark=own.dark, notes=(),
                excluded=(), table=None,
            )
            for rows, own in zip(self.table.rows, self.table.sources, strict=True)
        ]  # fmt: skip

    def _images(self, kind: str) -> np.ndarray:
        images = getattr(self, kind)
        return np.reshape([] if images is None else images, (-1, *self.frames.shape[1:]))

    @property
    def fresnel(self) -> float:
        """λ z / pixel²: how many pixels the widest angle that the grid holds spreads over."""
        assert self.wavelength_m and self.distance_m and self.pixel_size_m
        return self.wavelength_m * self.distance_m / self.pixel_size_m**2


def screened(darks: Any, flats: Any, frames: Frames, good: np.ndarray | None) -> OddReferences:
    """Of stacks as they were stored."""
    if len(darks) < 2 and len(flats) < 2:
        return OddReferences()

    def counts(stack: Any, indices: Iterable[int]) -> Iterator[np.ndarray]:
        return (
            np.where(True if good is None else good, counts_of(stack[k : k + 1])[0], np.nan) for k in indices
        )

    all_darks, all_flats = (counts(stack, range(len(stack))) for stack in (darks, flats))
    return odd_references(all_darks, all_flats, counts(frames, spread_frames(frames.shape[0])))


def parts_of(scan: Scan) -> list[Scan]:
    """The scans that it joins, or just itself."""
    return scan._parts if scan.table else [scan]


def part_of(scan: Scan, frames: np.ndarray) -> Scan:
    """The scan of these frames only. They stay where they are, in memory or on disk."""
    table = scan.table and scan.table.of_frames(frames)
    return replace(scan, frames=Chosen(scan.frames, frames), positions=scan.positions[frames], table=table)


def with_offsets(scan: Scan, stated: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The stated positions, with each of the scans that it joins moved to where it is found on average."""
    if scan.table is None:
        return stated + (found - stated).mean(0)
    return stated + scan_means(found - stated, scan.table.scans)[scan.table.scans]


def frame_numbers(scan: Scan) -> np.ndarray:
    """Each frame's place in the file. Those of several files count on from one to the next."""
    return np.delete(np.arange(scan.frames.shape[0] + len(scan.excluded)), list(scan.excluded))


def odd_references_of(scan: Scan) -> OddReferences:
    return scan._odd_references


def sound_images(scan: Scan, kind: Literal["dark", "flat"]) -> list[np.ndarray]:
    """The scan's darks or flats, less the odd ones."""
    return without(list(scan._images(kind)), getattr(scan._odd_references, f"{kind}s"))


def counts_of(raw: Any) -> np.ndarray:
    """A new float32 array of the frames (..., H, W), with NaN where the detector marked a pixel as bad.

    Markers are an integer type's largest value, negative integers, NaN and infinity, a narrower type's
    largest value that survived a conversion, and negative sentinels in float frames. The negative noise of
    dark-subtracted float frames stays. Each frame is judged alone, however a stack is sliced.
    """
    raw = np.asarray(raw)
    with np.errstate(over="ignore", invalid="ignore"):
        counts = np.array(raw, np.float32, order="C")
    if raw.size == 0 or raw.dtype.kind == "b":
        return counts
    if raw.dtype.kind in "iu":
        largest, highest = np.iinfo(raw.dtype).max, raw.max()
        if highest == largest or raw.min() < 0:
            counts[(raw == largest) | (raw < 0)] = np.nan
        if highest < 65535 or raw.dtype.itemsize <= 2:
            return counts
    for frame in counts.reshape(-1, math.prod(counts.shape[-2:])):
        top = np.fmax.reduce(frame)
        if top >= 2.0**31:
            frame[(frame == 2.0**31) | (frame == 2.0**32) | (frame >= np.finfo(np.float32).max)] = np.nan
            top = np.fmax.reduce(frame)
        # Where counts go higher, 65535 is just a count.
        if top == 65535:
            frame[frame == top] = np.nan
        if np.fmin.reduce(frame) < 0:
            frame[frame == -np.inf] = np.nan
            negative = np.flatnonzero(frame < 0)
            frame[negative[_are_sentinels(frame[negative])]] = np.nan
    return counts


def _are_sentinels(negative: np.ndarray) -> np.ndarray:
    """Which of a frame's negative values are markers. Noise takes many values; markers a few whole ones."""
    values, repeats = np.unique(negative, return_counts=True)
    whole = values == np.rint(values)
    if whole.all() and len(values) <= 3:
        return np.ones(len(negative), bool)
    marked = whole & (values < 30 * np.median(values))
    if not whole.all():
        # Noise on a grid of halves or tenths also hits whole numbers, but no more often than the rest.
        marked |= whole & (repeats > 3 * repeats[~whole].max())
    return np.isin(negative, values[marked])


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a (K, H, W) that no scan has."""
    if len(shape) != 3:
        raise InputError(f"frames must have the shape (frames, rows, columns), not {shape}")
    if shape[0] == 0:
        raise InputError("the scan has no frames")
    if min(shape[1:]) < SMALLEST_FRAME:
        raise InputError(
            f"frames of {shape[1]} × {shape[2]} pixels are too small: each side needs {SMALLEST_FRAME}. "
            "The axes must be (frames, rows, columns)"
        )
    if max(shape[1:]) > LARGEST_FRAME or shape[0] > MOST_FRAMES:
        raise InputError(
            f"{shape[0]} frames of {shape[1]} × {shape[2]} pixels are beyond any memory budget (the limits "
            f"are {MOST_FRAMES} frames and {LARGEST_FRAME} pixels a side): the file is damaged, or its axes "
            "are not (frames, rows, columns)"
        )


def checked_probe(probe: Any, name: str = "probe") -> np.ndarray:
    """The probe as complex64, (h, w) or (modes, h, w)."""
    array = _numbers(probe, name, "iufc")
    if array.ndim not in (2, 3) or array.size == 0 or min(array.shape[-2:]) < SMALLEST_FRAME:
        raise InputError(f"{name} must be (rows, columns) or (modes, rows, columns), not {array.shape}")
    with np.errstate(over="ignore"):
        array = np.asarray(array, np.complex64)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    if not array.any():
        raise InputError(f"{name} is zero everywhere")
    return array


def _numbers(value: Any, name: str, kinds: str = "iuf") -> np.ndarray:
    try:
        array = value.get() if is_on_gpu(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of numbers") from error
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must be an array of {wanted}, not of {array.dtype}")
    return array


def _checked_frames(frames: Any) -> Frames:
    if isinstance(frames, np.ma.MaskedArray):
        frames = np.where(np.ma.getmaskarray(frames), np.float32("nan"), counts_of(frames.data))
    if not (hasattr(frames, "shape") and hasattr(frames, "__getitem__")):
        frames = _numbers(frames, "frames")
    check_shape(tuple(frames.shape))
    dtype = getattr(frames, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind not in "iuf":
        raise InputError(f"frames must be intensities, as real numbers, not {dtype}")
    return GpuFrames(frames) if is_on_gpu(frames) else frames


def _checked_positions(positions: Any, count: int) -> np.ndarray:
    array = _numbers(positions, "positions")
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"positions must have the shape ({count}, 2), as (row, column), not {array.shape}")
    if len(array) != count:
        raise InputError(f"there are {count} frames but {len(array)} positions")
    bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if len(bad):
        raise InputError(f"{len(bad)} of the positions are NaN or infinite, first that of frame {bad[0]}")
    if np.abs(array).max() > _FARTHEST_POSITION:
        raise InputError(f"the positions reach {np.abs(array).max():.3g} pixels: their unit must be wrong")
    return np.array(array, np.float64, order="C")


def _checked_length(value: Any, name: str, far_field: bool) -> float | None:
    if value is None:
        if far_field:
            return None
        raise InputError(f"a near-field scan needs {name}; only one with far_field=True may leave it out")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    signed = name == "distance_m"
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 < (abs(value) if signed else value) < math.inf):
        wanted = "non-zero" if signed else "positive"
        raise InputError(f"{name} must be a {wanted} number of metres, not {value!r}")
    if not SHORTEST_M <= abs(value) <= LONGEST_M:
        raise InputError(f"{name} must be between {SHORTEST_M:g} and {LONGEST_M:g} metres, not {value!r}")
    return float(value)


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if mask is None:
        return None
    array = _numbers(mask, "mask", "biuf")
    if array.shape != shape:
        raise InputError(f"the mask has the shape {array.shape} but a frame has {shape}")
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise InputError("mask must be True (or 1) where a pixel is good and False (or 0) where it is bad")
    if not array.any():
        raise InputError("the mask leaves no good pixel")
    return array.astype(bool)


def _checked_images(images: Any, shape: tuple[int, ...], name: str) -> np.ndarray | None:
    if images is None:
        return None
    array = _numbers(images, name)
    if array.ndim not in (2, 3) or array.shape[-2:] != shape or array.size == 0:
        raise InputError(f"the {name} has the shape {array.shape} but a frame has {shape}")
    if name == "flat" and not (array > 0).any():
        raise InputError("the flat holds no counts")
    if not np.isfinite(array).any():
        raise InputError(f"the {name} holds no finite value")
    return array
