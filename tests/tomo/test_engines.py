import sys
from types import SimpleNamespace

import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.tomo.angles import angle_weights
from bh_solvers.tomo.engines import ENGINES, check_engine
from bh_solvers.tomo.workspace import Workspace
from tests.tomo.phantom import Pillar, compare

# Unordered, over a whole turn, and twice as dense in one half of the directions.
DEGREES = np.random.default_rng(0).permutation(np.r_[np.arange(0, 90, 1.5), np.arange(270, 360, 3.0)])


def mock_recon(tomo, theta, center, algorithm, filter_name, num_gridx, num_gridy, ncore):
    """As TomoPy 1.15's gridrec: radians, equal weights, no mean, no padding, a gain, its own middle voxel."""
    assert (algorithm, filter_name, num_gridx % 2, num_gridy) == ("gridrec", "ramlak", 0, num_gridx)
    columns = tomo.shape[2]
    assert num_gridx <= columns
    filtered = np.fft.irfft(np.fft.rfft(tomo) * np.fft.rfftfreq(columns), columns)
    y, x = np.ogrid[1 - num_gridx // 2 : num_gridx // 2 + 1, -num_gridx // 2 : num_gridx // 2]
    slices = np.zeros((tomo.shape[1], num_gridx, num_gridy))
    for rows, angle in zip(filtered, theta, strict=True):
        hits = center + x * np.cos(angle) - y * np.sin(angle)
        slices += [np.interp(hits, np.arange(columns), row) for row in rows]
    return 1.15 * np.pi / len(theta) * slices


def reconstruct(name, size, width, window="ramp", noise=0.0):
    pillar = Pillar.random(size, radius=0.28, centre=(3, -5))
    sinograms = np.array([pillar.projection((8, width), d, (3.5, (width - 1) / 2)).T for d in DEGREES])
    sinograms += noise * np.random.default_rng(0).standard_normal(sinograms.shape)
    engine = ENGINES[name](np.radians(DEGREES), angle_weights(DEGREES), width, size, window, Workspace(10**9))
    return engine(sinograms.astype(np.float32)), pillar.density(8, size)


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize(("size", "width"), [(64, 80), (63, 70), (64, 65)])
def test_every_engine_has_the_same_geometry_and_scale(name, size, width, monkeypatch):
    monkeypatch.setitem(sys.modules, "tomopy", SimpleNamespace(recon=mock_recon))
    found, truth = reconstruct(name, size, width)
    error, _, shift = compare(found, truth, (1, 8, 8))
    assert error < 0.1
    assert abs(shift[1:]).max() < 0.05
    assert np.median(found[truth == 1]) == pytest.approx(1, abs=0.01)
    assert np.median(found[:, 10:-10, 10:-10][truth[:, 10:-10, 10:-10] == 0]) == pytest.approx(0, abs=0.01)


def test_windows_lower_the_noise_in_their_order():
    runs = [reconstruct("builtin", 64, 80, window, noise=2) for window in ("ramp", "shepp-logan", "hann")]
    ramp, shepp_logan, hann = (found[truth == 1].std() for found, truth in runs)
    assert shepp_logan < 0.9 * ramp
    assert hann < 0.9 * shepp_logan


def test_a_missing_tomopy_says_where_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "tomopy", None)
    with pytest.raises(InputError, match="conda-forge"):
        check_engine("tomopy")
