"""Radiographs and series with faults that would give a plausible but wrong volume."""

import h5py
import numpy as np
import pytest
from scipy import ndimage

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.tomo.edge_loss import edge_loss
from tests.reference import far_beamline, troubles, volumes
from tests.tomo.radiography import exposed, grainy_tube, write_exchange

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
CLEAN = 0.087


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tomo(path="in.h5", truth=None, **options):
    with bh_solvers.reconstruct_volume(path, "v.h5", picture=False, threads=1, **options) as volume:
        volume.alignment["error"] = truth is not None and volumes.error(volume.attenuation[:], truth)
    return volume


@pytest.mark.parametrize(
    ("maker", "note"),
    [("lit_darks", "Left out darks"), ("sample_in_flats", "Left out flats"), ("leaning_beam", "leant by")],
)
def test_odd_references_and_a_leaning_beam_are_mended(maker, note):
    volume = tomo(truth=getattr(troubles, maker)("in.h5")[1])
    assert volume.alignment["error"] < 1.05 * CLEAN
    assert note in " ".join(volume.notes) and not volume.warnings


def test_the_only_dark_may_not_hold_the_beam():
    troubles.lit_darks("in.h5", count=1)
    with pytest.raises(bh_solvers.InputError, match="no brighter than its darks"):
        tomo()


def test_the_measured_pin_has_air(shared):
    volume = tomo(shared / "data" / "savu_pin.h5")
    assert volume.alignment["in_air"].all() and not volume.warnings


@pytest.mark.parametrize("span", [150, 200, 360])
def test_a_wrong_span_is_named_and_no_tilt_is_invented(span):
    truth = troubles.wrong_span("in.h5", span)[1]
    volume = tomo()
    (warning,) = volume.warnings
    assert float(warning.split("a span of ")[1].split("°")[0]) == pytest.approx(span, abs=2)
    assert not volume.alignment["tilt_deg"].any()
    if span > 180:
        mended = tomo(truth=truth, angles=troubles.HALF_TURN * span / 180)
        assert mended.alignment["error"] < 1.05 * CLEAN and not mended.warnings


def test_a_whole_turn_of_a_wide_sample_is_named_too():
    degrees = np.arange(120) * 3.0
    write_exchange("in.h5", degrees / 2, *exposed(grainy_tube(48, 4, degrees, np.tile([1.5, 24], (120, 1)))))
    assert "a span of 360°" in tomo().warnings[0]


def test_a_horizontal_axis_is_named_and_the_advice_works():
    truth = troubles.horizontal_axis("in.h5")[1]
    (warning,) = tomo().warnings
    assert "--horizontal-axis" in warning
    assert tomo(truth=truth, horizontal_axis=True).alignment["error"] < 1.05 * CLEAN


def test_reprojections_that_differ_are_a_warning():
    troubles.clean_radiographs("in.h5")
    assert "reprojections disagree" in tomo(axis=31).warnings[0]


def test_a_pitch_that_was_not_stated_is_named_and_the_advice_works():
    truth = troubles.laminography("in.h5")[1]
    (warning,) = tomo().warnings
    assert "laminography" in warning
    mended = tomo(truth=truth, pitch=float(warning.split("--pitch ")[1].split(",")[0]), iterations=20)
    assert mended.alignment["tilt_deg"] == pytest.approx([0, 30], abs=0.2) and not mended.warnings
    assert mended.alignment["error"] < CLEAN


@pytest.mark.parametrize("written", [False, True])
def test_frames_that_were_never_written_are_refused(written, capsys):
    with h5py.File("in.h5", "w") as file:
        data, file["exchange/theta"] = (
            file.create_dataset("exchange/data", (20, 8, 16), "u2"),
            range(0, 180, 9),
        )
        if written:
            data[...] = 0
    assert run(["tomo", "in.h5", "-o", "v.h5"]) == 2
    assert "ever written" in capsys.readouterr().err


def test_beta_of_a_far_field_series_is_right_and_its_doubts_and_settings_reach_the_volume(capsys):
    far_beamline.write("pillar", "scans", seed=11, angles=24)
    scans = [f"scans/scan_{i}.cxi" for i in range(24)]
    options = {"far_field": True, "check_geometry": False, "picture": False, "threads": 1, "iterations": 29}
    series = bh_solvers.reconstruct_series(scans, "scans/angles.txt", "s.h5", **options)
    volume = bh_solvers.reconstruct_volume(series, "v.h5", picture=False, projections="p.h5")
    assert (
        abs(far_beamline.pillar_error(volume.delta[:], volume.beta[:], np.load("scans/truth.npz"))[1]) < 0.05
    )
    doubts = [f"in the series, {text}" for text in series.warnings]
    assert doubts and set(doubts) <= set(volume.warnings)
    assert "iterations = 29" in " ".join(volume.notes)
    assert run(["inspect", "v.h5"]) == 0 and "bh-ptycho series " in capsys.readouterr().out
    assert sum("of β" in axes.get_title("left") for axes in bh_solvers.plot(volume).axes) == 3
    with bh_solvers.reconstruct_volume("p.h5", "again.h5", picture=False) as again:
        assert set(doubts) <= set(again.warnings)
    with bh_solvers.reconstruct_volume(series, "small.h5", picture=False, bin=2, crop="40x96") as small:
        assert small.pixel_size_m == 2 * volume.pixel_size_m and small.shape[0] == 20
        middles = (v.delta[len(v.delta) // 2].sum() * v.pixel_size_m**2 for v in (small, volume))
        assert np.divide(*middles) == pytest.approx(1, abs=0.03)


def test_only_a_blurs_loss_is_taken_from_the_absorption():
    fine = 0.06 * 2 * np.sqrt((28**2 - (np.arange(96 * 4) / 4 - 48.3) ** 2).clip(0)) * np.ones((16, 1))
    sharp = fine[:, 2::4]
    assert edge_loss(sharp / 50, sharp, np.ones_like(sharp)).max() < 1e-4
    wave = ndimage.gaussian_filter1d(np.exp(-fine * (1j + 1 / 50)), 1.2)[:, 2::4]
    absorption, lag = -np.log(abs(wave)), -np.unwrap(np.angle(wave))
    false = (absorption - lag / 50).sum()
    assert edge_loss(absorption, lag, np.ones_like(lag)).sum() == pytest.approx(false, rel=0.25)
