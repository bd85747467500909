"""Compare projections with the reprojection of their own volume, and say what would bring them closer."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bh_solvers.kernels.projector import SLICES, work_bytes
from bh_solvers.kernels.sinograms import filter_across, row_products
from bh_solvers.tomo.angles import FEW_VIEWS, missing_wedge
from bh_solvers.tomo.fbp import disc, fbp, halo_rows, reproject, slice_bytes
from bh_solvers.tomo.first_guess import FEWEST_ROWS
from bh_solvers.tomo.geometry import Alignment, ray_weights, sample_radius, sinogram_width
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.resample import detail_of, sinograms
from bh_solvers.tomo.stacks import Stack
from bh_solvers.tomo.workspace import Workspace

_BANDS, _BAND_ROWS = 5, 2 * SLICES - 2  # taller projections are aligned by so many bands of rows
_SPRING = 0.05  # what a vertical move of one pixel costs, as a share of the usual misfit
_TILE = 8  # pixels: the side of the chequerboard's squares, of which every other one is held out
_GROUPS = 12  # of rows, whose scatter gives a tilt's standard error
_WEDGE_STEPS, _SPARSE_STEPS = 8, 3  # of conjugate gradients. With 3, a roll over ±45° goes unseen.
_SMOOTH = np.array([0.25, 0.5, 0.25], np.float32)
_BLUR = np.exp(-0.5 * np.linspace(-3, 3, 3 * _TILE // 2 + 1) ** 2)  # by a quarter of a square
_SMOOTH_DETAIL = np.convolve((_BLUR == 1) - _BLUR / _BLUR.sum(), _SMOOTH).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Level:
    """Images binned by `factors`, and the part of the volume that they are compared in."""

    projections: Projections
    images: Stack
    factors: np.ndarray
    space: Workspace
    width: int
    fade: float
    bands: list[range]  # rows from the volume's centre
    truncated: bool
    start_rows: np.ndarray  # of the centres, when this level began

    @staticmethod
    def of(
        projections: Projections, images: Stack, factors: np.ndarray, now: Alignment, space: Workspace
    ) -> "Level":
        width, fade = sinogram_width(projections, now)
        radius = sample_radius(projections, now)
        if radius:
            # Misalignment throws arcs beyond the sample; a volume that cannot hold them shows it the more.
            width = min(width, int(2.1 * radius) + 8 * factors[1])
        rows = images.shape[1]
        start_rows = (now.centres_in(projections)[:, 0] + 0.5) / factors[0] - 0.5
        highest, lowest = np.percentile(start_rows[now.trusted], [5, 95])
        leaning = min(np.radians(np.abs(now.tilt)).sum() * width / 2 / factors[0], rows / 4)
        spare = 2 + leaning if rows >= FEWEST_ROWS else -0.5
        top = int(np.ceil(spare - highest))
        common = range(top, max(top + 1, int(np.floor(rows - spare - lowest))))
        bands = [common]
        if len(common) > _BANDS * _BAND_ROWS:
            starts = ((np.arange(_BANDS) + 0.5) * len(common) / _BANDS - _BAND_ROWS / 2).astype(int)
            bands = [common[start : start + _BAND_ROWS] for start in starts]
        across = int(factors[1])
        if radius is None:
            images, fade = images.mapped(detail_of), 4 * across
        sizes = int(width) // across, fade / across
        return Level(projections, images, factors, space, *sizes, bands, radius is None, start_rows)

    def centres(self, now: Alignment) -> np.ndarray:
        return (now.centres_in(self.projections) + 0.5) / self.factors - 0.5

    def compare(self, now: Alignment, half: int | None = None) -> tuple[np.ndarray, np.ndarray, float]:
        """Each projection's best shift (angles, 2) and squared misfit, and the usual squared variation.

        half: 0 or 1, to count only the squares of that colour on a chequerboard, and only their detail:
            beam hardening leaves broad errors, which shifts would lessen on either colour.
        """
        (sums,) = self._products(now, half, tilts=False)
        curvature, pull = sums[:, :2, :2], sums[:, :2, 2:3]
        if self.images.shape[1] < FEWEST_ROWS:
            curvature[:, 0, 1] = curvature[:, 1, 0] = pull[:, 0] = 0
        # A sample with no features along the axis would wander there with the noise. A weak spring holds it.
        spring = _SPRING * np.median(sums[:, 2, 2])
        curvature[:, 0, 0] += spring
        pull[:, 0, 0] += spring * (self.start_rows - self.centres(now)[:, 0])
        step = np.linalg.solve(_damped(curvature), pull)[..., 0]
        return step, sums[:, 2, 2], float(np.median(sums[:, 3, 3]))

    def tilt_step(self, now: Alignment, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step of (roll, pitch) in degrees where they are `free`, and its standard error.

        Shifts and volume would take up much of any tilt, so only what they cannot imitate counts.
        """
        groups = self._products(now, None, tilts=True)[:, now.trusted]
        sums = groups.sum(axis=0)
        # The residual and the two tilts, each less the shifts that fit it best.
        rest = np.tile(np.eye(6)[:, [2, 4, 5]], (len(sums), 1, 1))
        rest[:, :2] = -np.linalg.solve(_damped(sums[:, :2, :2]), sums[:, :2, [2, 4, 5]])
        forms = np.einsum("afi,gafh,ahj->gij", rest, groups, rest, optimize=True)
        inverse = np.linalg.pinv(forms[:, 1:, 1:].sum(axis=0) * np.outer(free, free))
        step = inverse @ forms[:, 1:, 0].sum(axis=0)
        scatter = (forms[:, 1:, 0] - forms[:, 1:, 1:] @ step) @ inverse
        variance = np.square(scatter).sum(axis=0) * len(groups) / max(len(groups) - 2, 1)
        return np.degrees(step), np.degrees(np.sqrt(variance))

    def _products(self, now: Alignment, half: int | None, *, tilts: bool) -> np.ndarray:
        """`row_products`, (groups, angles, fields, fields), summed over the rows: in groups with `tilts`."""
        (count, _, columns), width, centres = self.images.shape, self.width, self.centres(now)
        seen = centres[:, 1:] + np.arange(width) - (width - 1) / 2
        edge = min(5, columns // 4) if self.truncated else 2  # as far as the field's edge is felt
        seen = (seen >= edge) & (seen <= columns - 1 - edge)
        slope = now.tilt.slope(self.factors)
        halo, row_size = 1 + tilts + halo_rows(slope, width), slice_bytes(count, width, width, slope)
        pieces = (2 if tilts else 1) * row_size, 2 * halo, work_bytes(width)
        rows, fields = np.concatenate(self.bands), 6 if tilts else 4
        sums = np.zeros((min(_GROUPS, len(rows)) if tilts else 1, count, fields, fields))
        for slab in self.space.slabs(self.bands, *pieces):
            heights = np.arange(slab.start - halo, slab.stop + halo) if slab else np.zeros(0)
            measured = sinograms(self.images, centres, heights, width, self.fade, now.tilt.axes(self.factors))
            if not slab:
                continue
            inner = np.s_[..., halo - 1 : len(heights) - halo + 1]
            images = [each[inner] for each in self._images(now, measured, heights, tilts)]
            colours = np.add.outer(np.arange(width) // _TILE, np.array(slab) // _TILE) % 2
            counted = (colours >= 0 if half is None else colours == half).astype(np.float32)
            products = self._of_each(images, _SMOOTH if half is None else _SMOOTH_DETAIL, seen, counted)
            groups = np.searchsorted(rows, slab) * len(sums) // len(rows)
            for group in np.unique(groups):
                sums[group] += products[..., groups == group].sum(axis=-1, dtype=float)
        return self.space.comm.sum(sums)

    def _of_each(
        self, images: list[np.ndarray], taps: np.ndarray, seen: np.ndarray, counted: np.ndarray
    ) -> np.ndarray:
        out = np.empty((len(seen), len(images) + 2, len(images) + 2, counted.shape[1]), np.float32)

        def some(views: np.ndarray) -> None:
            smooth = np.empty((len(images), *images[0].shape[1:]), np.float32)
            for index in views:
                for image, target in zip(images, smooth, strict=True):
                    filter_across(np.ascontiguousarray(image[index]), taps, target)
                row_products(smooth, seen[index], counted, out[index])

        self.space.in_shares(some, len(seen))
        return out

    def _images(
        self, now: Alignment, measured: np.ndarray, heights: np.ndarray, tilts: bool
    ) -> list[np.ndarray]:
        """The model and the measurement, and with `tilts` their difference's change with roll and pitch."""
        width, threads, slope = self.width, self.space.threads, now.tilt.slope(self.factors)
        angles = np.radians(self.projections.angles_deg)
        has_wedge = missing_wedge(self.projections.angles_deg[now.trusted])
        is_sparse = np.count_nonzero(now.trusted) < 2 * FEW_VIEWS * width
        weights = (now.shares if has_wedge else now.weights)(self.projections)
        rays = ray_weights(self.projections, now, width, int(self.factors[1]))

        def back(images: np.ndarray) -> np.ndarray:
            volume = fbp(images, angles, weights, width, threads, rays=rays, slope=slope)
            volume *= disc(width)[..., None]
            return volume

        def seen(volume: np.ndarray) -> np.ndarray:
            return reproject(volume, angles, width, threads, slope)

        def solved(images: np.ndarray) -> np.ndarray:
            if not (has_wedge or is_sparse):
                return back(images)
            # A back-projection's own projections are too weak beside a wedge, and too sharp with few views.
            shape = (width, width, images.shape[2])
            normal = LinearOperator(
                (math.prod(shape),) * 2, lambda x: back(seen(x.reshape(shape))).ravel(), dtype=np.float32
            )
            return cg(normal, back(images).ravel(), maxiter=_WEDGE_STEPS if has_wedge else _SPARSE_STEPS)[
                0
            ].reshape(shape)

        volume = solved(measured)
        model = seen(volume)
        if not tilts:
            return [model, measured]
        aspect, u = (
            float(self.factors[1] / self.factors[0]),
            np.arange(width, dtype="f")[:, None] - (width - 1) / 2,
        )
        roll = aspect * u * np.gradient(model, axis=2) - heights.astype("f") / aspect * np.gradient(
            model, axis=1
        )
        sin, cos = (turn(angles).astype("f")[:, None, None] for turn in (np.sin, np.cos))
        pitch = -aspect * np.gradient(sin * seen(volume * u) + cos * seen(volume * u[:, None]), axis=2)
        return [model, measured, *(seen(solved(change)) - change for change in (roll, pitch))]


def _damped(curvature: np.ndarray) -> np.ndarray:
    least = 1e-4 * np.trace(curvature, axis1=1, axis2=2).mean() + math.ldexp(1, -126)
    return curvature + least * np.eye(2)
