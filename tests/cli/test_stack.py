"""`bh-ptycho stack`, from scans to the file and its exports."""

import shutil
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.workflows.series import arrivals
from bh_solvers.workflows.stack import scans as stack_scans
from tests.ranks import BH_PTYCHO, run_ranks
from tests.reference import far_beamline
from tests.stacks import spectrum_errors, write_near_scan

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
EDGE = np.array([-0.03 - 0.5j, -0.3 + 0.4j, -0.4, -0.2 - 0.6j])
MOVES = np.array([[0, 0], [1.3, -2], [-0.6, 1.5], [2.2, 0.4]])
BRIEF = "-o a.h5 --threads 1 --iterations 4 --no-picture --no-check-geometry --no-error-estimate"


@pytest.fixture(scope="module")
def near(tmp_path_factory):
    """Four near-field scans across an edge, and the sample's mean thickness."""
    folder = tmp_path_factory.mktemp("near")
    for i in range(4):
        thickness = write_near_scan(folder / f"scan_{i}.cxi", EDGE[i], MOVES[i], energy=1 + 0.02 * i)
    return folder, thickness


@pytest.fixture(scope="module")
def far(tmp_path_factory):
    folder = tmp_path_factory.mktemp("far")
    far_beamline.write("energies", folder)
    return folder


@pytest.fixture(autouse=True)
def folder(near, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(near[0], tmp_path / "work"))


@pytest.fixture
def starts(monkeypatch):
    """The probe that each run was given."""
    given, real = [], stack_scans.Run
    monkeypatch.setattr(stack_scans, "Run", lambda *a, probe: given.append(probe) or real(*a, probe=probe))
    return given


def stack(more="", scans=range(4)):
    return run(["stack", *(f"scan_{i}.cxi" for i in scans), *f"{BRIEF} {more}".split()])


def misregistration(found):
    """The largest shift between two images in pixels, by the mean of the four balls' centres."""
    logarithms = np.nan_to_num(1j * found.phase[:] - found.optical_density[:] / 2)
    cores = np.maximum((logarithms / EDGE[:, None, None]).real - 0.2, 0)
    labels, count = ndimage.label(ndimage.binary_dilation(cores[0] > 0))
    assert count == 4
    return np.ptp(
        [np.mean(ndimage.center_of_mass(each, labels, [1, 2, 3, 4]), 0) for each in cores], axis=0
    ).max()


def test_far_field_energies_give_each_compounds_spectrum(far, capsys):
    assert run(["stack", *map(str, far.glob("*.cxi")), "--far-field", "--threads", "1", "-o", "a.h5"]) == 0
    with bh_solvers.load_stack("a.h5") as found, np.load(far / "truth.npz") as truth:
        images = found.optical_density[:]
        assert far_beamline.stack_error(images, found.pixel_size_m, truth) < 0.08
        assert spectrum_errors(images, found.pixel_size_m, truth).max() < 0.05
        assert found.energies_kev / found.energies_kev[0] == pytest.approx(
            1 + 0.04 * np.linspace(0, 1, 9) ** 1.5
        )
        assert not found.warnings
    assert "twin" not in capsys.readouterr().out and Path("a.png").exists()


def test_only_a_stack_that_looks_mirrored_at_both_ends_is_called_a_twin(far):
    for axes, is_twin in (("-y,-x", True), ("y,x", False)):
        paths, options = [far / "scan_5.cxi", far / "scan_8.cxi"], {"iterations": 12, "picture": False}
        with bh_solvers.reconstruct_stack(
            paths, "a.h5", far_field=True, position_axes=axes, threads=1, **options
        ) as found:
            assert any("twin" in text for text in found.warnings) == is_twin


def test_near_field_scans_across_an_edge_start_from_their_neighbours(near, starts):
    scans = [bh_solvers.load(f"scan_{i}.cxi") for i in range(4)]
    with bh_solvers.reconstruct_stack(scans, "a.h5", threads=1, picture=False) as found:
        means = np.nansum(1j * found.phase[:] - found.optical_density[:] / 2, axis=(1, 2)) / 64**2
        assert abs(means / near[1] - EDGE).max() < 0.03 and misregistration(found) < 0.1
        assert (
            not found.warnings and not found.notes
        )  # Flats at other energies show no fault of the detector.
        assert starts[0] is None and all(
            np.array_equal(starts[i + 1], found.result(i).probe) for i in range(3)
        )


def change_detector(path):
    with h5py.File(path, "r+") as file:
        for name in ("x_pixel_size", "y_pixel_size", "basis_vectors"):
            file[f"entry_1/instrument_1/detector_1/{name}"][()] *= 1.2


def test_the_odd_scan_fails_and_not_the_others_even_if_it_is_the_first(capsys):
    change_detector("scan_0.cxi")
    assert stack(scans=range(3)) == 1 and "--exclude 0." in capsys.readouterr().err


def test_bad_scans_are_named_and_a_resume_solves_only_them(far, starts, capsys):
    Path("scan_1.cxi").rename("kept_1"), Path("scan_1.cxi").write_bytes(b"not a scan")
    shutil.copy(far / "scan_0.cxi", "scan_4.cxi")
    shutil.copy("scan_0.cxi", "scan_5.cxi")
    change_detector("scan_5.cxi")
    assert stack(scans=range(6)) == 1
    lines = capsys.readouterr().err.splitlines()
    assert "--exclude 1,4-5" in lines[0] and "detector's pixel" in lines[3]
    assert all(f"scan_{i}.cxi" in line for i, line in zip((1, 4, 5), lines[1:], strict=True))
    with bh_solvers.load_stack("a.h5") as found:
        assert found.done == [0, 2, 3] and found.failed == [1, 4, 5] and np.isnan(found.phase[1]).all()
    Path("kept_1").replace("scan_1.cxi")
    starts.clear()
    assert stack("--resume --exclude 4-5", range(6)) == 0 and len(starts) == 1
    with bh_solvers.load_stack("a.h5") as found:
        assert found.done == [0, 1, 2, 3] and not found.failed and not Path("a.h5.parts").exists()


def test_a_mask_and_the_exports_need_no_second_solving(starts, capsys):
    assert stack() == 0
    with bh_solvers.load_stack("a.h5") as found:
        mask = np.ones(found.phase.shape[1:], bool)
    starts.clear()
    mask[6:-6, 6:-6] = False
    np.save("air.npy", mask), np.save("small.npy", mask[1:])
    assert stack("--resume --air small.npy") == 2 and "are kept in" in capsys.readouterr().err
    assert stack("--resume --air air.npy --tiff --nxstxm") == 0 and not starts
    with bh_solvers.load_stack("a.h5") as found, h5py.File("a_stxm.nxs") as file:
        density, data = found.optical_density[:], file["entry1/counter0"]
        assert abs(np.nanmean(density[:, mask], axis=1)).max() < 1e-5 and not found.air[:][:, ~mask].any()
        np.testing.assert_array_equal(tifffile.imread("a_phase.tif"), found.phase)
        np.testing.assert_allclose(-np.log(data["data"]), np.nan_to_num(density), atol=1e-6)
        np.testing.assert_allclose(data["energy"], 1e3 * found.energies_kev)
        assert np.diff(data["sample_x"]) == pytest.approx(0.02)
        # As MANTiS reads them:
        assert file["entry1/definition"][0] == b"NXstxm" and len(data["count_time"]) == 4
        assert [name.decode() for name in data.attrs["axes"]] == ["energy", "sample_y", "sample_x"]


def test_other_programs_read_the_stack():
    reader, io, nxdata = map(pytest.importorskip, ("ome_zarr.reader", "ome_zarr.io", "silx.io.nxdata"))
    assert stack("--zarr", range(2)) == 0
    (image,) = reader.Reader(io.parse_url("a_optical_density.ome.zarr"))()
    with bh_solvers.load_stack("a.h5") as found:
        np.testing.assert_array_equal(image.data[0], found.optical_density)
        np.testing.assert_array_equal(nxdata.get_default(found.file).axes[0], found.energies_kev)
    assert image.metadata["coordinateTransformations"][0][0]["scale"] == pytest.approx([1, 0.02, 0.02])


def test_watching_takes_each_scan_once_as_it_comes(monkeypatch, starts):
    monkeypatch.setattr(arrivals, "POLL_S", 0.02)
    monkeypatch.setattr(arrivals, "QUIET_S", 0.0)
    Path("scan_2.cxi").rename("later"), Path("scan_3.cxi").unlink()

    def arrive():
        while not (Path("a.h5").exists() or ended.is_set()):
            time.sleep(0.01)
        Path("later").rename("scan_2.cxi")

    ended, thread = threading.Event(), threading.Thread(target=arrive)
    thread.start()
    status = stack("--watch --watch-timeout 2s", range(2))
    ended.set(), thread.join()
    with bh_solvers.load_stack("a.h5") as found:
        assert status == 0 and found.done == [0, 1, 2] and sum(probe is not None for probe in starts) == 2


def test_ranks_share_the_scans():
    scans = [f"scan_{i}.cxi" for i in range(4)]
    job = run_ranks(2, *BH_PTYCHO, "stack", *scans, *BRIEF.replace("--iterations 4", "").split())
    assert job.returncode == 0, job.stderr
    with bh_solvers.load_stack("a.h5") as found:
        assert found.done == [0, 1, 2, 3] and misregistration(found) < 0.1
