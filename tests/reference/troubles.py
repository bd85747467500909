"""Small inputs with the troubles that users of other programs have reported.

Each maker takes a path, writes the input, and returns (further options, truth). A scan's truth is the
gallery's
dictionary; that of radiographs is the attenuation per pixel, for `volumes.error`.
"""

import h5py
import numpy as np

from tests.reference import far_gallery, gallery, volumes

N, MU, FAR = 64, 0.03, ["--far-field"]
HALF_TURN = np.arange(120) * 1.5


def _views(degrees, pitch=0.0):
    """Transmissions of a pillar whose axis is 2.6 columns off the middle, and its attenuation."""
    pillar, grid = volumes.Pillar(np.random.default_rng(0), N, 0.3), (np.arange(2 * N) + 0.5) / 2 - N / 2
    paths = [pillar.thickness(grid, grid - 2.6, a, 0.0, np.radians(pitch)) for a in np.radians(degrees)]
    return np.exp(-MU * np.reshape(paths, (-1, N, 2, N, 2)).mean((2, 4))), MU * pillar.density(N)


def _beam(drift=0.0):
    """Slanted stripes of 10%, as a multilayer leaves, moved down by `drift` pixels."""
    y, x = np.mgrid[:N, :N]
    return 2e4 * (
        1
        + 0.07 * np.sin((y - drift + 0.15 * x) / 1.9)
        + 0.05 * np.sin((y - drift - 0.4 * x) / 3.1 + np.sin(x / 6))
    )


def _count(light):
    return (np.random.default_rng(1).poisson(light) + 100).astype(np.uint16)


def _exchange(path, views, degrees, flats=None, darks=None):
    with h5py.File(path, "w") as f:
        f["exchange/data"], f["exchange/theta"] = _count(views * _beam()), degrees
        f["exchange/data_white"] = _count(np.array([_beam()] * 10) if flats is None else flats)
        f["exchange/data_dark"] = _count(np.zeros((10, N, N)) if darks is None else darks)


def _radiographs(path, true=HALF_TURN, stated=None, pitch=0.0, **references):
    views, truth = _views(true, pitch)
    _exchange(path, views, true if stated is None else stated, **references)
    return [], truth


def clean_radiographs(path):
    return _radiographs(path)


def lit_darks(path, count=5):
    """The shutter is still open in one of `count` darks."""
    return _radiographs(path, darks=np.array([_beam()] + [0 * _beam()] * (int(count) - 1)))


def sample_in_flats(path):
    """The sample has not yet left in two of ten flats."""
    return _radiographs(path, flats=_beam() * np.array([_views([0.0])[0][0]] * 2 + [np.ones((N, N))] * 8))


def leaning_beam(path, lean=0.15):
    """As in data/savu_pin.h5: the air reads 0.7 of the flats, and its left edge loses 15% on the right one
    over the scan.
    """
    views, truth = _views(HALF_TURN)
    _exchange(
        path,
        views * 0.7 * (1 + lean * np.linspace(0, 1, 120)[:, None, None] * np.linspace(-0.5, 0.5, N)),
        HALF_TURN,
    )
    return [], truth


def whole_turn_as_half(path):
    """A scan over 360° whose angles say 180°."""
    return _radiographs(path, 2 * HALF_TURN, HALF_TURN)


def wrong_span(path, span=200):
    """A scan over 200° whose angles say 180°."""
    return _radiographs(path, HALF_TURN * span / 180, HALF_TURN)


def laminography(path):
    """The axis leans 30° towards the beam, and the file cannot say so."""
    return _radiographs(path, 2 * HALF_TURN, pitch=30.0)


def _reordered(path, order, axes):
    made = _radiographs(path)
    with h5py.File(path, "r+") as f:
        for name in "data", "data_white", "data_dark":
            f[f"exchange/{name}"] = f["exchange"].pop(name)[()].transpose(order)
            f[f"exchange/{name}"].attrs["axes"] = axes
    return made


def horizontal_axis(path):
    """The axis runs along the rows."""
    return _reordered(path, (0, 2, 1), "theta:y:x")


def _far(path, change=None, options=(), **case):
    made = far_gallery.make(**{"count": 120} | case)
    far_gallery.write(path, made | (change(made) if change else {}))
    return [*FAR, *options], made


def _near(path, change=None, options=(), **case):
    made = gallery.make(**case)
    gallery.write(path, made | (change(made) if change else {}))
    return list(options), made


def clean_far(path):
    return _far(path)


def clean_near(path):
    return _near(path)


def undersampled(path):
    """Binned until the probe is about as wide as its window."""
    return _far(path, options=["--bin", "2"], optics={"widths": (0.5, 0.5)})


def two_exposures(path):
    """Two interleaved scans in one file, the second exposed 1.5 times as long."""
    order = np.r_[0:120:2, 1:120:2]
    gain = np.repeat([2 / 3, 1], 60)[:, None, None]

    def joined(made):
        made["true_positions"] = made["true_positions"][order]
        frames = np.random.default_rng(1).binomial(made["frames"][order], gain).astype(np.uint32)
        return {
            "frames": frames,
            "positions": made["positions"][order],
            "true_positions": made["true_positions"],
        }

    return _far(path, joined)


def flat_among_frames(path):
    """The empty beam is stored as a last frame, at the first one's position."""

    def joined(made):
        frames, positions = (
            np.concatenate([made["frames"], made["flat"][None]]),
            made["positions"][[*range(16), 0]],
        )
        return {"frames": frames, "positions": positions, "has_flat": False}

    return _near(path, joined)


def _references(path, **stacks):
    made = _near(path)
    with h5py.File(path, "r+") as f:
        detector = f["entry_1/instrument_1/detector_1"]
        for name, stack in stacks.items():
            detector.pop(name, None)
            detector[name] = stack(made[1])
    return made


def lit_darks_of_scan(path):
    """In a near-field scan, one of ten darks holds the beam."""
    return _references(path, data_dark=lambda m: np.array([m["flat"]] + [0 * m["flat"]] * 9))
