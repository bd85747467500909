import h5py
import numpy as np
import pytest

from bh_solvers.io.outputs.shared_volume import shared_volume
from bh_solvers.parallel.communicator import Alone
from tests.parallel.test_mpi import on_ranks

HEADER = {"pixel_size_m": 1e-8, "wavelength_m": None, "alignment": {}}
TRUTH = np.arange(2 * 5 * 7 * 7.0).reshape(2, 5, 7, 7)
WRITE = f"""
        from bh_solvers.io.outputs.shared_volume import shared_volume
        from tests.full_disk import disk_full_after
        truth = np.arange({TRUTH.size}.0).reshape{TRUTH.shape}
        rows = [(4, 5), (0, 0), (0, 4)][comm.rank]
        slabs = [(name, rows[0], x[slice(*rows)]) for name, x in zip(["delta", "beta"], truth)]
        with shared_volume(comm, "v.h5", (5, 7, 7), dict(delta="1", beta="1"), **{HEADER}) as volume:
"""


def test_every_rank_writes_its_slices_into_one_plain_file(tmp_path):
    body = """
            volume.fill(slabs)
            if comm.rank == 0:
                volume.file["sum"] = volume.file["beta"][()].sum()
        assert open("v.h5")
    """
    done = on_ranks(3, WRITE + body, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["v.h5"]
    with h5py.File(tmp_path / "v.h5") as file:
        assert np.array_equal([file["delta"], file["beta"]], TRUTH) and file["sum"][()] == TRUTH[1].sum()


def test_a_full_disk_on_another_rank_leaves_the_earlier_file(tmp_path):
    (tmp_path / "v.h5").write_text("earlier")
    body = """
            with disk_full_after(100 if comm.rank == 2 else -1):
                volume.fill(slabs)
    """
    done = on_ranks(3, WRITE + body, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("cannot write v.h5: File too large") == 1, done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("firsts", [[0], [0, 1, 2], [0, 3]], ids=["missing", "twice", "beyond the end"])
def test_a_volume_with_wrong_slices_is_not_written(tmp_path, firsts):
    with (
        pytest.raises((RuntimeError, ValueError), match=r"each slice|no part"),
        shared_volume(Alone(), tmp_path / "v.h5", (4, 3, 3), {"delta": "1"}, **HEADER) as volume,
    ):
        volume.fill(("delta", first, np.ones((2, 3, 3))) for first in firsts)
    assert not list(tmp_path.iterdir())


def test_a_folder_that_the_ranks_do_not_share_is_refused_before_the_work(tmp_path):
    body = """
        import os
        from pathlib import Path
        from bh_solvers.workflows.job import Job
        with Job(comm, None).claiming({Path("v.h5"): "volume"}, [], overwrite=False):
            print("shared")
        os.mkdir(str(comm.rank)), os.chdir(str(comm.rank))
        with Job(comm, None).claiming({Path("v.h5"): "volume"}, [], overwrite=False):
            print("apart")
    """
    done = on_ranks(2, body, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("does not see the same folder") == 1, done.stderr
    assert "shared" in done.stdout and "apart" not in done.stdout
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["0", "1"]
