import h5py
import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.series_file import load_series, write_series
from bh_solvers.settings import Settings

POSITIONS = np.array([[3.0, 4.5], [6.0, 2.0]])


def result(shape):
    return Result(
        object=np.full(shape, 1j, np.complex64),
        probe=np.ones((1, 8, 8), np.complex64),
        positions=POSITIONS + 0.25,
        nominal_positions=POSITIONS,
        misfit=np.array([0.1, 0.01]),
        seconds=np.array([0.0, 1.0]),
        converged=True,
        detector_shape=(6, 4),
        pixel_size_m=2e-8,
        wavelength_m=4e-11,
        distance_m=1e-3,
        far_field=False,
        settings=Settings(iterations=np.int64(1)),
    )


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "series.h5"
    names = ["a", "b\udcff", "µ", "d"]
    with write_series(path, names=names, angles_deg=np.arange(4) * 45, probe=np.ones((8, 8))) as writer:
        writer.add(2, result((20, 21)), POSITIONS + [10, -20])
        writer.fail(1, "cannot be read")
        writer.add(0, result((19, 20)), POSITIONS)
    return path


def test_angles_written_in_any_order_come_back_with_their_status(path):
    with load_series(path) as series:
        assert series.status == ("done", "failed", "done", "missing")
        assert series.done == [0, 2]
        assert series.names == ("a", "b\\udcff", "µ", "d")
        assert series.reasons[1] == "cannot be read"
        assert (series.object(0).shape, series.object(2).shape) == ((19, 20), (20, 21))
        assert (series.pixel_size_m, series.detector_shape, series.probe.shape) == (2e-8, (6, 4), (1, 8, 8))
        with pytest.raises(InputError, match="no readable object for d"):
            series.object(3)


def test_the_origin_follows_the_refined_positions(path):
    with load_series(path) as series:
        np.testing.assert_allclose(series.origin(2), [9.75, -20.25])


def test_a_newer_version_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="upgrade"), load_series(path):
        pass


def test_another_kind_of_file_is_refused(tmp_path):
    h5py.File(tmp_path / "other.h5", "w").close()
    with pytest.raises(InputError, match="not a series file"), load_series(tmp_path / "other.h5"):
        pass
