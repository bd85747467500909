"""Whether the sample turned as stated: about an axis of the stated pitch, and through the span of its angles.

No test needs an alignment, which would bend shifts and tilts to fit wrong angles.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, optimize

from bh_solvers.acquisition.binning import binned
from bh_solvers.significance import is_significant
from bh_solvers.tomo.first_guess import FEWEST_ROWS, first_guess
from bh_solvers.tomo.geometry import SMALL_TILT
from bh_solvers.tomo.neighbours import pitch_of_neighbours
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.resample import shifted

_MOST_VIEWS, _SIDE, _BANDS = 200, 64, 16  # The tests see only broad features, so views are thinned to these.
_ORDERS = 6  # of the moments. Over a half turn, higher ones fit any span.
_FEWEST_VIEWS = 3 * (_ORDERS + 1)  # for each unknown of the highest moment, three
_SPANS = np.arange(20.0, 760.0, 4.0)  # degrees, up to two turns
_CLEARLY = 4  # standard errors, by which another span must fit better
_PLAINLY = 1.0  # or else the logarithm of its gain: one or two rows have too few moments for an error
_LEFT = 0.15  # of the moments' change, which it may leave. Sound data leave under 0.1, a 30° pitch 0.3.
_LOPSIDED = 10  # the rows' change over the columns'; upright axes leave under 1, even at a pitch of 30°
_ROUGH = 0.1  # the share by which neighbouring views may overrate a pitch
_LEAST_ERROR = 0.02  # of the span; under 4° in a half turn moves a rim by less than the misalignment does


def wrong_rotation(projections: Projections) -> str:
    """A warning that names the cause, or "" if the views do not contradict the stated rotation."""
    count, angles = len(projections.angles_deg), projections.angles_deg
    if count < _FEWEST_VIEWS:
        return ""
    views = _some_views(projections)
    images = _thumbnails(projections, views)
    if fault := _other_pitch(projections, views, images, 0.0):
        return fault
    if _turns_about_rows(projections, images):
        cure = "add --horizontal-axis" if projections.radiographs else "transpose the frames and positions"
        return (
            "the sample turns about a horizontal axis, along the rows, and the volume was made for an "
            f"upright one: {cure}"
        )
    step = np.ptp(angles) / (len(np.unique(angles)) - 1)
    stated = np.ptp(angles) + step
    if projections.edge_axis is None and projections.in_air.mean() >= 0.9:
        fits = _fitting_span(projections, views[projections.in_air[views]], stated)
    else:
        fits = 360.0 if _comes_round(images, stated) else stated
    if abs(fits / stated - 1) < _LEAST_ERROR:
        return ""
    return (
        f"the angles are wrong: they span {stated:.0f}°, and the projections fit a span of {fits:.0f}°, in "
        f"steps of {step * fits / stated:.3g}°. Give the true ones with --angles"
    )


def wrong_pitch(projections: Projections, pitch: float) -> str:
    """`wrong_rotation` for laminography."""
    if len(projections.angles_deg) < _FEWEST_VIEWS:
        return ""
    views = _some_views(projections)
    return _other_pitch(projections, views, _thumbnails(projections, views), pitch)


def _some_views(projections: Projections) -> np.ndarray:
    order = np.argsort(projections.angles_deg, kind="stable")
    return order[np.unique(np.linspace(0, len(order) - 1, _MOST_VIEWS).astype(int))]


def _other_pitch(projections: Projections, views: np.ndarray, images: np.ndarray, stated: float) -> str:
    """Only where the alignment could not find its way from the stated pitch."""
    if images.shape[1] < FEWEST_ROWS:
        return ""
    aspect = np.divide(*np.floor_divide(projections.channels[0].shape[1:], images.shape[1:]))
    sine, error = pitch_of_neighbours(images, projections.angles_deg[views], aspect)
    miss = abs(sine - np.sin(np.radians(stated))) - np.sin(np.radians(SMALL_TILT)) - _ROUGH * abs(sine)
    if miss < 0 or not is_significant(miss, error):
        return ""
    found = np.degrees(np.arcsin(np.clip(sine, -1, 1)))
    if stated:
        return (
            f"the pitch is wrong: the projections show one of about {found:.0f}°, not {stated:g}°. Check the "
            "sign of --pitch and of the angles. It is counted from the upright, not from the beam"
        )
    return (
        f"the axis is pitched towards the beam by about {found:.0f}°, as in laminography, and the volume was "
        f"made for an upright one: give --pitch {found:.0f}, or the stage's own value with that sign"
    )


def _fitting_span(projections: Projections, views: np.ndarray, stated: float) -> float:
    """By Helgason and Ludwig's condition: a row's moment of order n is a sum of the harmonics n, n − 2, …"""
    moments, degrees = _moments(projections, views), projections.angles_deg[views]

    def misfits(spans: np.ndarray) -> np.ndarray:
        """(spans, orders · bands): the logarithm of each order's and band's, since their noise differs."""
        turns = np.radians(np.multiply.outer(spans, degrees) / stated)
        waves, found = np.cumprod(np.repeat(np.exp(1j * turns)[:, None], _ORDERS, axis=1), axis=1), []
        for order, values in enumerate(moments - moments.mean(axis=1, keepdims=True), 1):
            own = waves[:, 1 - order % 2 : order : 2]
            basis = np.concatenate([own.real, own.imag], axis=1)
            # A constant allows for what stays put on the detector, such as a wrong flat.
            basis -= basis.mean(axis=2, keepdims=True)
            gram, along = basis @ basis.transpose(0, 2, 1), basis @ values
            gram += 1e-12 * len(degrees) * np.eye(basis.shape[1])
            rest = values - basis.transpose(0, 2, 1) @ np.linalg.solve(gram, along)
            found.append(np.log(np.einsum("svb,svb->sb", rest, rest) + 1e-30))
        return np.concatenate(found, axis=1)

    def misfit(span: float) -> float:
        return misfits(np.array([span])).mean()

    tried, step = misfits(_SPANS).mean(axis=1), _SPANS[1] - _SPANS[0]
    # A short span fits anything that is smooth, so only a minimum counts that has worse spans on both sides.
    minima = 1 + np.flatnonzero((tried[1:-1] < tried[:-2]) & (tried[1:-1] <= tried[2:]))
    if not minima.size:
        return stated
    near = _SPANS[minima[tried[minima].argmin()]]
    best = optimize.minimize_scalar(misfit, bounds=(near - step, near + step), method="bounded").x
    gains = np.subtract(*misfits(np.array([stated, best])))
    clear = gains.mean() > min(_CLEARLY * gains.std(ddof=1) / gains.size**0.5, _PLAINLY)
    change = np.log(np.square(moments - moments.mean(axis=1, keepdims=True)).sum(axis=1) + 1e-30).mean()
    return float(best) if clear and misfit(best) - change < np.log(_LEFT) else stated


def _moments(projections: Projections, views: np.ndarray) -> np.ndarray:
    """(orders, views, bands of rows), about each view's centre of mass, so that no shift changes them."""
    stack, centres = projections.channels[0], first_guess(projections)
    radius = np.percentile(abs(projections.extents - centres[:, 1:])[views], 95) + 2
    width, rows = 2 * int(radius) + 1, stack.shape[1]
    height = rows if rows < FEWEST_ROWS else 3 * rows // 4  # which stay in the field as the sample moves
    basis = legendre.legvander(np.linspace(-1, 1, width), _ORDERS)[:, 1:] * np.sqrt(np.arange(_ORDERS) + 1.5)

    def of_view(view: int) -> np.ndarray:
        image = shifted(stack, view, centres[view] - [(height - 1) / 2, width // 2], (height, width), 1.0)
        return np.add.reduceat(image @ basis, firsts) / np.diff(firsts, append=height)[:, None]

    firsts = np.array([band[0] for band in np.array_split(np.arange(height), min(_BANDS, height))])
    return np.transpose(stack.each(of_view, views), (2, 0, 1))


def _thumbnails(projections: Projections, views: np.ndarray) -> np.ndarray:
    stack = projections.channels[0]
    factors = max(1, stack.shape[1] // _SIDE), max(1, stack.shape[2] // _SIDE)
    return np.array(stack.each(lambda view: binned(stack[view], factors), views), float)


def _turns_about_rows(projections: Projections, images: np.ndarray) -> bool:
    """Matter moves across the axis, never along it: the sums across it stay, and the sums along it change."""
    if projections.channels[0].shape[1] < FEWEST_ROWS:
        return False
    changes, powers = images - images.mean(axis=0), []
    for axis in (1, 2):
        sums = changes.mean(axis=axis).T
        planes = legendre.legvander(np.linspace(-1, 1, len(sums)), 1)  # which the beam may change
        sums -= planes @ np.linalg.lstsq(planes, sums, rcond=None)[0]
        # Noise and jitter differ from one view to the next, and drop out of the first product.
        powers.append((np.mean(sums[:, 1:] * sums[:, :-1]), np.mean(sums**2)))
    (of_columns, _), (of_rows, with_noise) = powers
    return bool(of_rows > with_noise / 2 and of_rows > _LOPSIDED * abs(of_columns))


def _comes_round(images: np.ndarray, stated: float) -> bool:
    """Without air: whether the last view goes on into the first, as after a whole turn and no other."""
    images = images - images.mean(axis=0)
    images -= ndimage.gaussian_filter1d(images, _SIDE / 8, axis=2)
    images /= np.linalg.norm(images, axis=(1, 2), keepdims=True) + 1e-30
    neighbours = np.median((images[1:] * images[:-1]).sum(axis=(1, 2)))
    closing, halfway = (np.vdot(images[0], images[view]) for view in (-1, len(images) // 2))
    # A sample that is its own mirror image comes round after a half turn too, and then twice in a whole one.
    mirrored = np.vdot(images[0], images[-1, :, ::-1])
    return bool(stated < 360 and neighbours > 0.5 and closing > 0.8 * neighbours > 2 * max(halfway, mirrored))
