from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from matplotlib.image import imread

from bh_solvers.cli.main import run
from tests.ranks import BH_PTYCHO, run_ranks
from tests.tomo.phantom import DELTA_BETA, PIXEL, Pillar, compare, write_solutions

N, DEGREES, PILLAR = 48, np.arange(45) * 4.0, Pillar.random(48)
FAST = ("--engine", "builtin")


def tomo(path, output, *options):
    return run(["tomo", str(path), "-o", str(output), "--threads", "1", *map(str, options)])


def read(path, name):
    with h5py.File(path) as file:
        return file[name][()]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with a series and everything that the default command makes of it; the true centres and δ."""
    folder = tmp_path_factory.mktemp("tomo")
    centres, delta = write_solutions(folder / "series.h5", PILLAR, N, DEGREES, failed=(7,))
    assert (
        tomo(folder / "series.h5", folder / "$v$.h5", "--tiff", "--projections", folder / "aligned.h5") == 0
    )
    return folder, centres, delta * PILLAR.density(N, N)


@pytest.fixture
def no_picture(monkeypatch):
    for name in ("volume_picture.volume_figure", "drawing.save_picture"):
        monkeypatch.setattr(f"bh_solvers.report.{name}", lambda *arguments: None)


def test_delta_and_beta_come_out_in_physical_units(made):
    folder, _, truth = made
    with h5py.File(folder / "$v$.h5") as file:
        assert (file.attrs["pixel_size_m"], file.attrs["format_version"]) == (PIXEL, 2)
        assert (file["delta"].dtype, file["beta"].dtype, file["delta"].shape) == ("f4", "f4", (N, N, N))
        assert "scan_7.cxi" in file["warnings"].asstr()[0]
        for name, ratio in (("delta", 1), ("beta", DELTA_BETA)):
            error, scale, shift = compare(ratio * file[name][()], truth, (8, 8, 8))
            assert error < 0.12
            assert scale == pytest.approx(1, abs=0.03)
            assert abs(shift).max() < 1.5


def test_the_stored_alignment_places_the_volume_in_every_scan(made):
    folder, _, _ = made
    with h5py.File(folder / "$v$.h5") as file:
        found = {name: values[()] for name, values in file["alignment"].items()}
        _, _, (z, y, x) = compare(file["delta"][()], made[2], (8, 8, 8))
    angles = np.radians(found["angles_deg"])
    # The volume must move by (z, y, x) to meet the truth, so its centre lies that far from the true one.
    offset = np.stack([np.full_like(angles, z), x * np.cos(angles) - y * np.sin(angles)], axis=1)
    np.testing.assert_allclose(
        found["centre"] + found["shifts"], made[1][found["indices"]] + offset, atol=0.2
    )


def test_the_tiff_stack_and_the_picture_show_the_volume(made):
    folder, _, _ = made
    with tifffile.TiffFile(folder / "$v$_beta.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), read(folder / "$v$.h5", "beta"))
        assert tiff.imagej_metadata["spacing"] == pytest.approx(PIXEL * 1e6)
    assert imread(folder / "$v$.png")[..., :3].std() > 0.1


def test_exported_projections_are_centred_and_give_the_volume_again(made, tmp_path, no_picture):
    folder, _, _ = made
    assert read(folder / "aligned.h5", "exchange_1/data").shape == (44, N, N)
    assert tomo(folder / "aligned.h5", tmp_path / "again.h5", "--axis", (N - 1) / 2, *FAST) == 0
    error, _, shift = compare(
        read(tmp_path / "again.h5", "delta"), read(folder / "$v$.h5", "delta"), (8, 8, 8)
    )
    assert error < 0.03
    assert abs(shift).max() < 0.02


def test_scratch_files_thin_slabs_and_threads_change_nothing(made, tmp_path, no_picture, monkeypatch):
    folder, _, _ = made
    assert tomo(folder / "series.h5", tmp_path / "a.h5", "--size", 40, "--rows", 30, *FAST) == 0
    monkeypatch.setattr("bh_solvers.tomo.workspace._PROGRAM", 0)
    options = ("--size", 40, "--rows", 30, "--memory", "2.6MB", "--threads", 3)
    assert tomo(folder / "series.h5", tmp_path / "b.h5", *options, *FAST) == 0
    roomy, tight = read(tmp_path / "a.h5", "delta"), read(tmp_path / "b.h5", "delta")
    assert roomy.shape == (30, 40, 40)
    np.testing.assert_allclose(tight, roomy, atol=1e-4 * roomy.max())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "b.h5"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--memory", "1MB"], "need --memory"),
        (["--angles", "radians.txt"], "radians"),
        (["--angles", "few.txt"], "3 angles for 45 projections"),
        (["--axis", "5000"], "outside the field"),
        (["--axis", "nan"], "finite"),
        (["--pixel-size", "-1um"], "positive"),
        (["--projections", "v.h5"], "two outputs"),
        (["--projections", "SERIES"], "is the input"),
    ],
)
def test_bad_options_are_named(made, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    np.savetxt("radians.txt", np.radians(DEGREES))
    np.savetxt("few.txt", DEGREES[:3])
    series = made[0] / "series.h5"
    assert tomo(series, "v.h5", *(series if option == "SERIES" else option for option in options)) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "v.h5").exists()


def test_other_files_are_refused(made, tmp_path, capsys):
    (tmp_path / "text.h5").write_text("hello")
    write_solutions(tmp_path / "empty.h5", PILLAR, N, DEGREES, failed=range(45))
    cases = {
        "none.h5": "no file",
        "text.h5": "HDF5",
        "empty.h5": "no angle",
        made[0] / "$v$.h5": "not a series",
    }
    for path, message in cases.items():
        assert tomo(tmp_path / path, tmp_path / "v.h5") == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["flats and darks", "intensities", "line integrals"])
def test_radiographs_give_attenuation_per_metre(tmp_path, no_picture, kind):
    integrals = 0.03 * np.array([PILLAR.projection((4, 56), angle, (1.5, 30.2)) for angle in DEGREES])
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["exchange/theta"] = np.radians(DEGREES)
        file["exchange/theta"].attrs["units"] = "rad"
        if kind == "flats and darks":
            beam = np.random.default_rng(0).uniform(2e4, 4e4, (1, 4, 56))
            beam[0, 1, 3] = 0
            file["exchange/data"] = (100 + beam * np.exp(-integrals)).astype(np.uint16)
            file["exchange/data_white"], file["exchange/data_dark"] = beam + 100, np.full((2, 4, 56), 100)
        else:
            file["exchange/data"] = 500 * np.exp(-integrals) if kind == "intensities" else integrals
            file["exchange/data_white"] = np.zeros((1, 4, 56))
    assert tomo(tmp_path / "in.h5", tmp_path / "v.h5", "--pixel-size", "2um", *FAST) == 0
    assert read(tmp_path / "v.h5", "alignment/centre")[1] == pytest.approx(30.2, abs=0.05)
    found = read(tmp_path / "v.h5", "attenuation")[PILLAR.density(4, 56) == 1]
    assert np.median(found) == pytest.approx(0.03 / 2e-6, rel=0.01)


def test_the_tooth_has_its_axis_where_the_slice_has_the_fewest_arcs(shared, tmp_path, no_picture):
    def arcs(*options):
        assert tomo(shared / "data/tooth.h5", tmp_path / "v.h5", "--size", 400, *FAST, *options) == 0
        return -read(tmp_path / "v.h5", "attenuation").clip(max=-0.001).sum()

    found = arcs()
    axis = read(tmp_path / "v.h5", "alignment/centre")[1]
    assert 295 < axis < 296.5
    assert found < min(arcs("--axis", axis - 1), arcs("--axis", axis + 1))


def test_ranks_share_a_series_and_give_the_same_volume_and_projections(made, tmp_path):
    options = ("--threads", 1, "--no-picture", "--fsc", "--projections", tmp_path / "p.h5")
    done = run_ranks(3, *BH_PTYCHO, "tomo", made[0] / "series.h5", "-o", tmp_path / "v.h5", *options)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == 1
    alone = ("--no-picture", "--threads", 1, "--projections", tmp_path / "q.h5")
    assert tomo(made[0] / "series.h5", tmp_path / "w.h5", *alone) == 0
    for shared, single, name in ("v", "w", "delta"), ("v", "w", "beta"), ("p", "q", "exchange_1/data"):
        found, wanted = (read(tmp_path / f"{stem}.h5", name) for stem in (shared, single))
        np.testing.assert_allclose(found, wanted, atol=1e-3 * wanted.max())


def test_the_example_goes_from_nothing_to_the_true_volume(tmp_path):
    done = run_ranks(None, Path(__file__).parents[2] / "examples" / "volume.py", tmp_path)
    assert done.returncode == 0, done.stderr
    error, scale, _ = compare(
        read(tmp_path / "volume.h5", "delta"), np.load(tmp_path / "truth.npz")["delta"], (12, 10, 10)
    )
    assert error < 0.12 and scale == pytest.approx(1, abs=0.03)
