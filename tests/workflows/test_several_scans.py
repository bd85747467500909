"""One object from several scans, two repeats compared, and a result referred to its air."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import ndimage

import bh_solvers
from bh_solvers import InputError
from bh_solvers.cli.main import run
from bh_solvers.fit.memory import bytes_held
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.simulation.scans import simulate
from bh_solvers.workflows import scan_files
from bh_solvers.workflows.request import Request
from tests.ranks import BH_PTYCHO, run_ranks
from tests.reference import gallery
from tests.several_scans import cut_in_two, far_case, far_mosaic, near_mosaic

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
BRIEF = {"threads": 1, "iterations": 4, "error_estimate": False}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two small far-field tiles of different defocus and exposure, and their files."""
    folder = tmp_path_factory.mktemp("pair")
    scene = far_mosaic(folder, 1, (1, 2), widths=(0.27, 0.4), photons=(1e6, 2e5), pitch=30, side=44)
    return scene, [str(folder / f"scan_{i}.cxi") for i in (0, 1)]


@pytest.fixture(scope="module")
def near():
    return near_mosaic(1, 64)


@pytest.mark.parametrize(("case", "exposures"), [("tiles", [1, 0.9, 0.8, 0.7]), ("exposures", [1, 30])])
def test_the_command_joins_far_field_scans(tmp_path, capsys, case, exposures):
    scene, output = far_case(tmp_path, 11, case), tmp_path / "out.h5"
    paths = sorted(map(str, tmp_path.glob("scan_*.cxi")))
    assert run(["reconstruct", *paths, "--far-field", "--threads", "1", "-o", str(output)]) == 0
    result = bh_solvers.load_result(output)
    assert 0.3 * scene.error(result) < result.phase_error_rad and scene.error(result) < 0.03
    assert (result.positions - scene.positions).std(0).max() < 0.3
    found = result.fitted["scan_exposures"]
    assert found / found[0] == pytest.approx(exposures, rel=0.02 if case == "tiles" else 0.2)
    assert "scan_1.cxi has" in capsys.readouterr().out and imread(tmp_path / "out.png").std() > 0.05
    assert set(paths) <= set(result.provenance.inputs) and not result.settings.probe_per_scan


def test_a_measured_scan_cut_in_two_gives_the_whole_scans_image(shared):
    scan = bh_solvers.load(shared / "data" / "p25_near_field.cxi", focus_distance="3.65mm")
    options = {"threads": 1, "error_estimate": False}
    scene = cut_in_two(scan, np.arange(200) % 2 == 0, bh_solvers.reconstruct(scan, **options))
    result = bh_solvers.reconstruct(scene.scans, **options)
    assert scene.error(result) < 0.04 and not result.settings.probe_per_scan
    assert result.fitted["scan_offsets"][1] == pytest.approx([-3, -4], abs=0.1)
    assert np.divide(*result.fitted["scan_exposures"]) == pytest.approx(2, rel=0.01)


def test_scans_of_another_defocus_get_their_own_probes(pair):
    scene, _ = pair
    own, shared = (
        bh_solvers.reconstruct(scene.scans, threads=1, **more) for more in ({}, {"probe_per_scan": False})
    )
    assert own.fitted["scan_probes"].shape == (2, 1, 64, 64) and "scan_probes" not in shared.fitted
    assert scene.error(own) < min(0.03, scene.error(shared)) and own.verdict.grade == "at noise"
    assert (own.positions - scene.positions).std(0).max() < 0.15
    again = bh_solvers.reconstruct(scene.scans, start=own, **BRIEF)
    assert again.misfit[0] == pytest.approx(own.misfit[-1], rel=1e-3)
    assert not bh_solvers.reconstruct(scene.scans[0], start=own, **BRIEF).settings.probe_per_scan


@pytest.mark.parametrize(
    ("beam", "has_own"), [({}, False), ({"jump": 3.0}, True), ({"other_beam": 0.5}, True)]
)
def test_near_field_tiles_keep_their_flats(beam, has_own):
    scene = near_mosaic(2, 64, **beam)
    result = bh_solvers.reconstruct(scene.scans, threads=1)
    assert result.settings.probe_per_scan == has_own and result.verdict.error.has_flats
    assert scene.error(result) < 0.03 and not result.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"probe_modes": 2, "fit_background": True, "smoothing": 1.0},
        {"fit_dust": True, "fit_blur": True, "fit_gains": True, "varying_probe": 1},
        {"slices": 2},
        {"fly_scan": True, "fly_points": 2, "refine_distance": True},
        {"oversample": 2},
        {"paper": True, "fit_background": True},
    ],
    ids=str,
)
def test_the_effects_go_with_several_scans(near, options):
    result = bh_solvers.reconstruct(near.scans, probe_per_scan=True, **BRIEF, **options)
    assert result.misfit[-1] < result.misfit[0]
    assert (result.positions / options.get("oversample", 1) - near.positions).std(0).max() < 0.2


def test_a_held_probe_stays_as_it_was_given(near):
    probe = bh_solvers.reconstruct(near.scans[1], **BRIEF | {"iterations": 20}).probe
    result = bh_solvers.reconstruct(near.scans, probe=probe, refine_probe=False, **BRIEF)
    assert np.array_equal(result.probe, probe) and near.error(result) < 0.05


def test_auto_finds_a_background_that_grows_with_the_exposure(tmp_path):
    scene, rng = (
        far_mosaic(tmp_path, 2, (1, 2), photons=(1e6, 2e5), pitch=30, side=44),
        np.random.default_rng(0),
    )
    scans = [
        replace(each, frames=each.frames + rng.poisson(level, each.frames.shape))
        for each, level in zip(scene.scans, (20, 4), strict=True)
    ]
    fixed = {"probe_modes": 1, "fly_scan": False, "slices": 1, "varying_probe": 0, "oversample": 1}
    result = bh_solvers.reconstruct(scans, auto=True, threads=1, error_estimate=False, **fixed)
    assert result.settings.fit_background and not result.settings.probe_per_scan
    excess, column = np.array(result.verdict.frame_excess), result.fitted["scan_of_frame"]
    assert max(excess[column == i].mean() for i in (0, 1)) < 1.5 and scene.error(result) < 0.04


def test_a_resumed_run_ends_on_the_same_bits_and_knows_its_scans(pair, tmp_path):
    scans, options = pair[0].scans, BRIEF | {"probe_per_scan": True, "picture": False}
    straight = bh_solvers.reconstruct(scans, **options)
    bh_solvers.reconstruct(scans, **options | {"iterations": 2}, output=tmp_path / "out.h5")
    resumed = bh_solvers.reconstruct(scans, **options, output=tmp_path / "out.h5", resume=True)
    assert np.array_equal(resumed.object, straight.object)
    other = [scans[0], replace(scans[1], dark=np.ones((64, 64)))]
    with pytest.raises(InputError, match="other scans, or their masks"):
        bh_solvers.reconstruct(other, **options, output=tmp_path / "out.h5", resume=True)


def test_ranks_that_cut_across_the_scans_give_the_same_image(pair, tmp_path):
    scene, paths = pair
    options = ["--far-field", "--probe-per-scan", "--iterations", 4, "--threads", 1, "--no-picture"]
    done = run_ranks(3, *BH_PTYCHO, "reconstruct", *paths, *options, "-o", tmp_path / "out.h5")
    assert done.returncode == 0, done.stderr
    found, alone = (
        bh_solvers.load_result(tmp_path / "out.h5"),
        bh_solvers.reconstruct(scene.scans, probe_per_scan=True, **BRIEF),
    )
    assert found.misfit == pytest.approx(alone.misfit, rel=0.01)
    assert abs(found.positions - alone.positions).max() < 0.05


def test_tiles_whose_light_does_not_meet_are_refused(tmp_path):
    scene = far_mosaic(tmp_path, 1, (1, 2), pitch=86, side=30)
    with pytest.raises(InputError, match=r"scan_..cxi does not overlap scan_..cxi"):
        bh_solvers.reconstruct(scene.scans, **BRIEF)


def test_a_scan_of_another_sample_is_doubted(near):
    result = bh_solvers.reconstruct([near.scans[0], near_mosaic(5, 64).scans[1]], **BRIEF)
    assert any("shows nothing that the others show" in text for text in result.warnings)


def test_a_file_that_cannot_be_used_is_named_and_the_last_result_stays(pair, tmp_path, capsys):
    paths, output = pair[1], tmp_path / "out.h5"
    command = ["reconstruct", "--far-field", "--iterations", "0", "--no-picture", "-o", str(output)]
    assert run([*command, *paths, "--exclude", "3,60"]) == 0
    assert len(bh_solvers.load_result(output).positions) == len(pair[0].positions) - 2
    before, (cut, blank) = output.read_bytes(), (tmp_path / name for name in ("cut.cxi", "blank.cxi"))
    blank.write_bytes(Path(paths[1]).read_bytes())
    cut.write_bytes(blank.read_bytes()[:5000])
    with h5py.File(blank, "r+") as file:
        file["entry_1/data_1/data"][...] = 0
    for path in (cut, blank, tmp_path / "missing.cxi"):
        assert run([*command, paths[0], str(path)]) == 2
        assert path.name in capsys.readouterr().err and output.read_bytes() == before
    assert run([*command, paths[0], "--probe-per-scan"]) == 2
    assert "several scans" in capsys.readouterr().err


def test_many_small_files_stay_on_disk(pair, monkeypatch):
    paths, request = [*map(Path, pair[1])], Request.of(far_field=True)
    monkeypatch.setattr("bh_solvers.io.assembly.SMALL_STACK_BYTES", 6 * pair[0].scans[0].frames.size)
    tracemalloc.start()
    opened = scan_files.ScanFiles(paths, request)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    whole = opened.joined([each.scan for each in opened.examined])
    assert max(held, bytes_held(whole)) < pair[0].scans[0].frames.nbytes
    assert np.array_equal(whole.frames[:], np.concatenate([each.frames for each in pair[0].scans]))


def test_two_repeats_resolve_finer_with_more_photons_wherever_the_stage_put_them(tmp_path, capsys):
    periods, rng = [], np.random.default_rng(0)
    bright = simulate(64, frames=16, photons=1e6)[0]
    for share in (3e-6, 1e-2):
        for i in (0, 1):
            noisy = {name: rng.poisson(share * getattr(bright, name)) for name in ("frames", "flat")}
            save_cxi(replace(bright, **noisy, positions=bright.positions + 9 * i), tmp_path / f"{i}.cxi")
        files = [str(tmp_path / name) for name in ("0.cxi", "1.cxi", "out.h5")]
        assert run(["frc", *files[:2], "-o", files[2], "--iterations", "20", "--threads", "1"]) == 0
        with h5py.File(files[2]) as file:
            periods.append(file.attrs["half_period_pixels"])
    assert periods[0] > 1.3 * periods[1] and periods[1] < 1.5 and "Repeat 2 of 2" in capsys.readouterr().out
    with pytest.raises(InputError, match="scan 1 does not overlap scan 0"):
        bh_solvers.resolution([bright, replace(bright, positions=bright.positions + 200)], **BRIEF)
    with pytest.raises(InputError, match="give each scan once"):
        bh_solvers.resolution([bright, bright], **BRIEF)


def test_air_gets_a_phase_of_zero_and_a_transmission_of_one(tmp_path):
    scene, options = near_mosaic(3, 64, sample=gallery.cells, strength=3.0), BRIEF | {"probe_per_scan": True}
    plain = bh_solvers.reconstruct(scene.scans, **options)
    mask = np.zeros(plain.object.shape, bool)
    mask[50:70, 50:90] = True
    bh_solvers.reconstruct(scene.scans, **options, air=mask, output=tmp_path / "out.h5")
    result = bh_solvers.load_result(tmp_path / "out.h5")
    assert np.array_equal(result.air, mask) and abs(plain.phase[mask].mean()) > 0.02
    assert abs(np.angle(result.object[mask]).mean()) < 1e-3 and abs(result.phase[mask].mean()) < 1e-3
    assert abs(result.object[mask]).mean() == pytest.approx(1, abs=1e-4)
    again = bh_solvers.reconstruct(scene.scans, **options, start=result)
    assert again.misfit[0] == pytest.approx(plain.misfit[-1], rel=0.02) and again.air is None
    with pytest.raises(InputError, match="the mask of --air has 4 × 4"):
        bh_solvers.reconstruct(scene.scans, **options, air=np.ones((4, 4)))


def test_a_tile_that_meets_its_first_neighbour_in_the_air_waits_for_another():
    def with_a_gap(rng, size, n, strength):
        """Empty in the left half of a band through the middle."""
        rows, columns = np.indices((size, size)) - size / 2
        empty = ndimage.gaussian_filter(1.0 * ((abs(rows) < 0.4 * n) & (columns < 0.3 * n)), 3)
        return gallery.texture(rng, size, n, strength) ** (1 - empty)

    scene = near_mosaic(6, 64, (2, 2), sample=with_a_gap)
    result = bh_solvers.reconstruct(scene.scans, **BRIEF)
    assert (result.positions - scene.positions).std(0).max() < 0.5
    assert not any("shows nothing" in text for text in result.warnings)
