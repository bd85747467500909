from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import InputError, Scan
from bh_solvers.acquisition.chains import Chained, Chosen
from bh_solvers.acquisition.joining import joined
from bh_solvers.acquisition.scan import frame_numbers, parts_of
from bh_solvers.acquisition.store import prepare
from bh_solvers.io.exclusion import without_frames
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings

NAMES = ["a.cxi", "b.cxi", "c.cxi"]


def scan(seed, level=300, shift=0, side=24, **more):
    rng = np.random.default_rng(seed)
    lengths = {"pixel_size_m": 1e-7, "wavelength_m": 1e-10, "distance_m": 1e-3}
    frames = rng.poisson(level, (9, side, side)).astype(np.uint16)
    return Scan(frames, rng.uniform(0, 10, (9, 2)) + shift, **lengths | more)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.slices(16))
def test_chains_read_as_the_arrays_do(lengths, frames):
    whole = np.arange(sum(lengths) * 4).reshape(-1, 2, 2)
    assert np.array_equal(Chained(np.split(whole, np.cumsum(lengths)[:-1]))[frames], whole[frames])
    some = np.flatnonzero(np.arange(len(whole)) % 3 < 2)
    assert np.array_equal(Chosen(whole, some)[frames], whole[some][frames])


@pytest.mark.parametrize("in_memory", [True, False])
def test_each_scan_is_prepared_as_it_would_be_alone(in_memory):
    good = np.ones((24, 24), bool)
    good[3, 4] = False
    scans = [scan(0, dark=np.full((24, 24), 20.0)), scan(1, 3, good_pixels=good), scan(2, 5000)]
    scans[1].frames[4] = 0
    scans[2] = replace(scans[2], frames=scans[2].frames.clip(0, 5080).astype(np.float32))
    store, *alone = (
        prepare(s, Settings(), in_memory, Team(1), Alone()) for s in (joined(scans, NAMES), *scans)
    )
    assert np.array_equal(store[:], np.concatenate([each[:] for each in alone]))
    assert np.array_equal(store.source[5:22], store[5:22])
    assert np.isinf(store.ceiling[:2]).all() and np.array_equal(store.ceiling[2], alone[2].ceiling)
    assert "b.cxi: Dropped 1 blank frames (counted from 0): 13." in store.notes
    assert store.kinds_of_repairs == ("saturation",)


def test_a_scan_that_seldom_reaches_the_limit_has_that_of_another():
    scans = [replace(each, frames=each.frames.clip(0, 1023)) for each in (scan(0, 930), scan(1, 1000))]
    assert 0 < (scans[0].frames == 1023).sum() < 10
    store = prepare(joined(scans, NAMES[:2]), Settings(), True, Team(1), Alone())
    assert store.parts[0].repairs.saturation is None and np.allclose(store.ceiling, 1023**0.5)


def test_frames_count_on_from_one_file_to_the_next():
    whole = without_frames(joined([without_frames(scan(0), [2]), scan(1)], NAMES[:2]), [10])
    assert frame_numbers(whole).tolist() == [k for k in range(18) if k not in (2, 10)]
    assert np.array_equal(parts_of(whole)[1].frames[:], np.delete(scan(1).frames, 1, 0))
    with pytest.raises(InputError, match="no frame of b.cxi"):
        without_frames(whole, range(9, 18))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"far_field": True}, "c.cxi is a far-field scan, but a.cxi"),
        ({"side": 20}, "c.cxi has frames of 20 × 20"),
        ({"wavelength_m": 1.001e-10}, "c.cxi has another energy.*stack"),
        ({"pixel_size_m": 1.01e-7}, "c.cxi has another detector"),
        ({"distance_m": 2e-3}, "c.cxi has another geometry"),
        ({"shift": 40}, "c.cxi does not overlap a.cxi or b.cxi"),
        ({"seed": 1}, "c.cxi has the frames and positions of b.cxi"),
    ],
)
def test_a_scan_that_does_not_belong_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        joined([scan(0), scan(1), scan(**{"seed": 2} | changes)], NAMES)


def test_scans_may_overlap_through_others():
    assert joined([scan(0), scan(1, shift=50), scan(2, shift=25)], NAMES).table.names == NAMES
