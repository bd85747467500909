import bz2
import zipfile

import numpy as np
import pytest

from bh_solvers.io import numpy_files


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("packed", [False, True])
def test_frames_read_in_any_order_pass_through_the_archive_once(tmp_path, monkeypatch, save, packed):
    frames, path = np.random.default_rng(0).integers(0, 99, (40, 32, 32)), tmp_path / "scan.npz"
    save(path, data=frames)
    if packed:
        path.write_bytes(bz2.compress(path.read_bytes()))
    monkeypatch.setattr(numpy_files, "BLOCK_BYTES", 5000)
    stack, taken, read = numpy_files.open_arrays(path)["data"].images(), [], zipfile.ZipExtFile.read
    monkeypatch.setattr(zipfile.ZipExtFile, "read", lambda *a: taken.append(read(*a)) or taken[-1])
    for k in np.random.default_rng(1).permutation(39):
        np.testing.assert_array_equal(stack[k : k + 2], frames[k : k + 2])
    assert sum(map(len, taken)) < 1.1 * frames.nbytes
