from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bh_solvers
from bh_solvers.acquisition.preprocess import flat_counts
from bh_solvers.acquisition.store import prepare
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.lockstep import in_lockstep
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import measure, simulate
from tests.fit.reference_scans import p25

both_fields = pytest.mark.parametrize("far_field", [False, True])


@cache
def clean(far_field):
    return simulate(48, far_field=far_field, frames=49 if far_field else 16)


def spoilt(far_field, *spoilers):
    scan = clean(far_field)[0]
    frames = np.array(scan.frames)
    for spoil in spoilers:
        spoil(frames)
    return replace(scan, frames=frames)


def store_of(scan, comm=None, in_memory=True, **options):
    return prepare(scan, Settings(**options), in_memory, Team(1), comm or Alone())


def odd(frames):
    frames[3] //= 4
    frames[9, :12] = 10 * frames.max()


def dead(frames):
    frames[:, 27:29] = frames[:, 22, 25] = 0


def clipped(frames):
    np.minimum(frames, np.quantile(frames, 0.96).astype(frames.dtype), out=frames)


@given(
    st.booleans(), st.integers(0, 15), st.sampled_from([0.1, 0.5, 0.75, 1.4, 5]), st.sampled_from([1, 0.07])
)
def test_a_frame_of_another_exposure_is_dropped(far_field, k, factor, unit):
    scan = clean(far_field)[0]
    frames = np.float32(unit) * scan.frames
    frames[k] *= factor
    store = store_of(replace(scan, frames=frames))
    assert store.repairs.frames == ((k,), ()) and store.counts[k] == 0 and (store[k : k + 1] < 0).all()
    np.testing.assert_allclose(store.mean, np.delete(frames, k, 0).mean(0), rtol=1e-4)


@both_fields
@pytest.mark.parametrize(
    "part, value", [(np.s_[:12], 4e9), (np.s_[23:25], 4e8), (np.s_[22:26], 0), (np.s_[17:25, 20:30], 0)]
)
def test_a_garbled_frame_is_dropped(far_field, part, value):
    def garble(frames):
        frames[7][part] = value

    assert store_of(spoilt(far_field, garble)).repairs.dropped == [7]


@both_fields
def test_faults_are_found_together_also_on_ranks_and_on_disk(far_field):
    scan = spoilt(far_field, dead, clipped, odd)
    alone = store_of(scan)
    assert alone.repairs.frames == ((3,), (9,)) and alone.repairs.saturation == scan.frames[0].max()
    assert list(alone.repairs.dead) == [22 * 48 + 25, *range(27 * 48, 29 * 48)]
    ranks = in_lockstep(dict.fromkeys(range(3), partial(store_of, scan, in_memory=False)), Alone(), 1)
    for store in ranks:
        assert store.notes == alone.notes and np.array_equal(store[:], alone.amplitudes)
        assert np.array_equal(store.amplitudes[:], alone.amplitudes[store.own])


def test_repairs_can_be_turned_off_and_a_fitted_flux_keeps_dim_frames():
    scan = spoilt(False, dead, clipped, odd)
    untouched = store_of(scan, repair=False)
    assert not untouched.notes and (untouched.amplitudes >= 0).all() and untouched.ceiling is None
    assert store_of(scan, fit_flux=True).repairs.dropped == [9]


def test_a_given_saturation_counts_before_the_dark_is_subtracted():
    scan = spoilt(False, clipped)
    top, dark = scan.frames.max(), np.random.default_rng(0).uniform(0, 300, (48, 48))
    for options in ({}, {"saturation": float(top), "repair": False}):
        store = store_of(replace(scan, dark=dark), **options)
        assert np.array_equal(store.amplitudes >= store.ceiling, scan.frames == top)


def test_dead_pixels_are_left_out_of_the_flat_too():
    scan = spoilt(False, dead)
    assert np.isnan(flat_counts(bh_solvers.iterate(scan, threads=1).setup.scan)[27:29]).all()
    assert scan.mask is None


@given(st.booleans(), st.integers(0, 99), st.sampled_from([0.3, 10, 1e3, 1e5]), st.sampled_from([0, 0.3]))
def test_an_absorbing_sample_needs_no_repair(far_field, seed, photons, transmission):
    """A disc, a wire or a half plane, anywhere in an empty field."""
    rng, (scan, truth) = np.random.default_rng(seed), clean(far_field)
    y, x = np.indices(truth.object.shape) - rng.uniform(0, len(truth.object), (2, 1, 1))
    inside = [np.hypot(y, x) < rng.uniform(2, 20), abs(y) < rng.uniform(1, 6), x > 0][seed % 3]
    sample = replace(
        truth, object=np.where(inside, transmission, 1 + 0j), probe=truth.probe * (photons / 1e5) ** 0.5
    )
    made = measure(sample, rng, None if far_field else scan.fresnel, 0, noisy=True, flat=False)
    if made.frames.any():
        assert not store_of(made).repairs.kinds


def test_a_dark_surround_needs_no_repair(reference):
    assert not store_of(p25(reference)).repairs.kinds


def test_a_stuck_pixel_is_masked_and_is_no_plateau():
    def stuck(frames):
        frames[:, 5, 5:9] = 3 * frames.max()

    repairs = store_of(spoilt(True, stuck)).repairs
    assert repairs.saturation is None and list(repairs.dead) == list(range(5 * 48 + 5, 5 * 48 + 9))


@pytest.mark.filterwarnings("ignore::bh_solvers.errors.ResultWarning")
@pytest.mark.parametrize("spoil", [odd, dead, clipped])
def test_a_repaired_scan_gives_the_true_object(spoil):
    scan, truth = spoilt(False, spoil), clean(False)[1]
    repaired, plain = (
        accuracy(bh_solvers.reconstruct(scan, iterations=80, threads=1, repair=repair), truth).phase
        for repair in (True, False)
    )
    assert repaired < 0.02 and plain > 1.5 * repaired
