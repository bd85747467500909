import pickle
from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.io.loading import examine, find_scans, load
from tests.io import scan_forms as forms
from tests.io.scan_forms import CONE, assert_same_scan, small


@pytest.fixture
def paths(tmp_path):
    return sorted(forms.cxi(tmp_path, small(seed=i), name=f"scan_{i}.cxi")[0] for i in (1, 2, 10))


def part(m, frames):
    return replace(m, frames=m.frames[frames], x=m.x[frames], y=m.y[frames])


def test_inputs_are_in_natural_order_and_fail_one_by_one(paths, tmp_path):
    (tmp_path / "angles.txt").write_text("0\n60\n120\n")
    (tmp_path / "scan_2.cxi").write_bytes(b"lost")
    series = pickle.loads(pickle.dumps(find_scans(paths, tmp_path / "angles.txt", **CONE)))
    assert series.names == ("scan_1.cxi", "scan_2.cxi", "scan_10.cxi")
    assert series.angles.tolist() == [0, 60, 120]
    assert set(series.files()) == set(tmp_path.iterdir())
    assert_same_scan(series.scan(2), small(seed=10))
    with pytest.raises(InputError, match="scan_2.cxi"):
        series.scan(1)


def test_a_table_that_names_the_inputs_is_matched_by_name(paths, tmp_path):
    (tmp_path / "angles.csv").write_text("file,angle\nscan_1.cxi,0\nscan_10.cxi,120\nscan_2.cxi,60\n")
    assert find_scans(paths, tmp_path / "angles.csv").angles.tolist() == [0, 60, 120]


@pytest.mark.parametrize(
    ("angles", "cause"),
    [
        ([0, 90], "3 scans but 2 angles"),
        ([0, 1.0472, 2.0944], "radians"),
        (None, "--angles"),
        ([0, np.nan, 9], "finite"),
    ],
)
def test_wrong_angles_are_named(paths, angles, cause):
    with pytest.raises(InputError, match=cause):
        find_scans(paths, angles, **CONE)


def test_an_input_given_twice_is_refused(paths):
    with pytest.raises(InputError, match="twice"):
        find_scans([*paths, paths[0]], [0, 10, 20, 30])


@pytest.mark.parametrize("angles", [np.repeat([0, 120, 60], 4), np.tile([0, 120, 60], 4)])
def test_one_file_is_split_by_its_angles(tmp_path, angles):
    jitter = np.random.default_rng(0).uniform(-1e-3, 1e-3, 12)
    path = forms.write(tmp_path / "series.nx", forms.nxtomo_entry(small(), angles=angles + jitter))
    series = find_scans([path])
    np.testing.assert_allclose(series.angles, [0, 120, 60], atol=1e-3)
    for i, angle in enumerate((0, 120, 60)):
        assert_same_scan(series.scan(i), part(small(), angles == angle))
    assert find_scans(path, [5, 15, 25]).angles.tolist() == [5, 15, 25]
    with pytest.raises(InputError, match="3 angles.*bh-ptycho series"):
        load(path)
    assert len(examine(path).scan.positions) == 4


def test_a_noisy_angle_reading_is_one_scan(tmp_path):
    path = forms.write(tmp_path / "a.nx", forms.nxtomo_entry(small(), angles=30 + np.tile([0, 0.02], 6)))
    assert_same_scan(load(path), small())


def test_entries_and_files_bring_their_own_angles(tmp_path):
    two = forms.nxtomo_entry(small(), angles=10) | forms.nxtomo_entry(small(seed=1), "entry0001", 50)
    paths = [
        forms.write(tmp_path / "a.nx", two),
        forms.write(tmp_path / "b.nx", forms.nxtomo_entry(small(), angles=90)),
    ]
    series = find_scans(paths)
    assert series.names == ("a.nx:entry0000", "a.nx:entry0001", "b.nx")
    assert series.angles.tolist() == [10, 50, 90]
    assert_same_scan(series.scan(1), small(seed=1))


def test_arrays_with_an_axis_of_angles_may_share_their_positions(tmp_path):
    m = small()
    frames = m.marked("f4", np.nan).reshape(3, 4, 12, 16)
    np.savez(tmp_path / "a.npz", frames=frames, positions_m=np.stack([m.y, m.x], 1)[:4], angles=[0, 60, 120])
    scan = find_scans(tmp_path / "a.npz", **forms.GEOMETRY).scan(2)
    assert_same_scan(scan, replace(part(m, slice(4)), frames=m.frames[8:]))


def test_an_angle_for_each_frame_splits_a_file_that_stores_none(paths):
    series = find_scans(paths[0], np.repeat([0, 90], 6), **CONE)
    assert series.angles.tolist() == [0, 90]
    assert_same_scan(series.scan(1), part(small(seed=1), slice(6, 12)))


def test_plain_tomography_is_not_a_series(tmp_path):
    with pytest.raises(InputError, match="one frame at each"):
        find_scans(forms.write(tmp_path / "a.nx", forms.nxtomo_entry(small(), angles=np.arange(12) * 15)))


def test_the_reference_series_loads_with_its_flats(reference, tmp_path):
    reference("rotation").write(tmp_path, n=32, angles=11, positions=4)
    series = find_scans(sorted(tmp_path.glob("scan_*.cxi")), tmp_path / "angles.txt")
    assert series.names[-1] == "scan_10.cxi"
    np.testing.assert_allclose(series.angles, np.arange(11) * 180 / 11, atol=1e-4)
    assert series.scan(10).flat.shape == (1, 32, 32)
