from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.acquisition.preprocess import Amplitudes, blank_frames, flat_counts
from bh_solvers.simulation.scans import simulate
from tests.fit.reference_scans import p25, pillar, star

SCAN = simulate((40, 51), frames=6, photons=400)[0]


def zingers_of(scan):
    stack = Amplitudes(scan)
    stack[:]
    return stack.zingers.sum()


def test_dark_is_subtracted_and_bad_pixels_get_no_weight():
    frames = (SCAN.frames + 100).astype(">u2")
    frames[2, 5, 6], frames[3, 7, 8] = 65535, 20
    mask = np.ones((40, 51), bool)
    mask[9] = False
    dark = np.stack([np.full((40, 51), level, np.uint16) for level in (90, 110)])
    before = frames.copy()
    stack = Amplitudes(replace(SCAN, frames=frames, mask=mask, dark=dark))

    expected = np.sqrt(SCAN.frames)
    expected[:, 9], expected[2, 5, 6], expected[3, 7, 8] = -1, -1, 0
    np.testing.assert_array_equal(stack[:], expected)
    assert (stack.masked, list(stack.marked)) == (51, [0, 0, 1, 0, 0, 0])
    np.testing.assert_array_equal(frames, before)


@pytest.mark.parametrize("unit", [1e-4, 1, 300])
def test_zingers_are_masked_in_any_unit_and_in_any_chunks(unit):
    frames, hit = SCAN.frames * np.float32(unit), np.zeros(SCAN.frames.shape, bool)
    hit[0, 0, 0] = hit[1, 20, 50] = hit[2, 10:12, 30:32] = hit[:, 25, 12] = True
    frames[hit] = 400 * 12 * unit
    stack = Amplitudes(replace(SCAN, frames=frames))
    with ThreadPoolExecutor(2) as pool:
        chunks = list(pool.map(stack.__getitem__, [slice(0, 1), slice(1, 5), slice(5, 9)]))
    np.testing.assert_array_equal(np.concatenate(chunks) < 0, hit)
    np.testing.assert_array_equal(stack[:] < 0, hit)
    assert stack.zingers.sum() == hit.sum()
    assert Amplitudes(replace(SCAN, frames=frames), remove_zingers=False)[:].min() >= 0


def test_clean_reference_scans_have_no_zingers(reference):
    scans = [p25(reference), star(reference, 256, 0), *pillar(reference, 16, 100)]
    assert [zingers_of(scan) for scan in scans] == [0] * len(scans)


@pytest.mark.parametrize("far_field", [False, True])
@pytest.mark.parametrize("photons", [0.02, 1, 30])
def test_single_photons_are_no_zingers(photons, far_field):
    scan = simulate(64, frames=12, photons=photons, far_field=far_field)[0]
    assert zingers_of(scan) == 0


def test_read_noise_is_no_zinger():
    noise = np.random.default_rng(0).normal(0, 30, SCAN.frames.shape).astype(np.float32)
    assert zingers_of(replace(SCAN, frames=noise)) == 0


def test_far_field_keeps_sharp_peaks_and_loses_zingers():
    scan = simulate(48, frames=8, photons=50, far_field=True)[0]
    frames = scan.frames.copy()
    frames[:, 24, 24] = 1e7
    frames[2:6, 5, 40] = [2e3, 1e4, 3e4, 8e3]
    frames[4, 42, 7] = 3e4
    assert np.argwhere(Amplitudes(replace(scan, frames=frames))[:] < 0).tolist() == [[4, 42, 7]]


def test_flat_is_the_mean_of_its_good_values():
    flats = np.stack([SCAN.flat + 10, SCAN.flat + 30])
    flats[0, 3, 4], flats[:, 5, 6], flats[1, 20, 20] = np.nan, np.nan, 1e6
    found = flat_counts(replace(SCAN, flat=flats, dark=np.full((40, 51), 20.0)))
    expected = SCAN.flat.copy()
    expected[[3, 5, 20], [4, 6, 20]] += [10, np.nan, -10]
    np.testing.assert_array_equal(found, expected)
    assert flat_counts(replace(SCAN, flat=None)) is None
    assert flat_counts(replace(SCAN, dark=SCAN.flat)) is None


@pytest.mark.parametrize(
    ("totals", "blank"),
    [
        ([900, 0, 950, np.nan], [1, 3]),
        ([900, 4, 950, 300, 0.01, 920], [1, 4]),
        ([1, 1, 1, 1, 900, 950], [0, 1, 2, 3]),
        ([900, 700, 200, 40, 8, 2, 1, 1], []),
        ([900, 90, 950, 920], []),
        ([10] * 9 + [5000], []),
        ([7], []),
    ],
)
def test_blank_frames_lie_below_a_gap(totals, blank):
    assert list(np.flatnonzero(blank_frames(np.array(totals)))) == blank


@pytest.mark.parametrize("case", ["gain", "exposures", "crystals"])
def test_true_far_field_spots_are_no_zingers(case, reference):
    def crystals(rng, size, n, strength):
        y, x = np.mgrid[:size, :size]
        turn = rng.uniform(0, 3, (size, size))[y // 48, x // 48]
        u, v = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        return np.exp(1.5j * (np.sin(0.7 * u) > 0) * (np.sin(0.7 * v) > 0))

    def wide(rng, n):
        return (np.hypot(*(np.mgrid[:n, :n] - n / 2)) < n / 2) + 0j

    options = {
        "gain": {"photons": 1e5},
        "exposures": {"probe": wide},
        "crystals": {"probe": wide, "sample": crystals},
    }
    made, rng = reference("far_gallery").make(count=60, step=0.2, **options[case]), np.random.default_rng(0)
    frames = made["frames"].astype(np.float32)
    if case == "gain":
        frames = 30 * frames + rng.normal(0, 1, frames.shape)
    elif case == "exposures":
        frames[::2] = rng.binomial(made["frames"][::2], 0.01)
    frames[7, 3, 5] = 1e7
    stack = Amplitudes(replace(SCAN, frames=frames, positions=made["positions"], far_field=True, flat=None))
    assert stack[:][7, 3, 5] < 0 and stack.zingers.sum() <= 3
