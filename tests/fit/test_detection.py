"""With no option, a run takes in what an instrument does to a scan. The scans are not our model's."""

from functools import cache
from itertools import islice

import numpy as np
import pytest

import bh_solvers
from bh_solvers import Scan, iterate, reconstruct
from bh_solvers.acquisition.flat_frames import survey_of_scans
from bh_solvers.cli.main import run
from bh_solvers.fit.run import Run
from bh_solvers.settings import Settings
from tests.reference import beamline, specimens

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
NONE = {"fit_blur": False, "fit_drift": False, "fit_flux": False}


@cache
def made(case, **changes):
    return beamline.make(96, 3, **beamline.CASES[case] | changes)


def scan_of(made, flats=slice(None)):
    lengths = {
        "pixel_size_m": made["pixel"],
        "wavelength_m": made["wavelength"],
        "distance_m": made["distance"],
    }
    return Scan(made["frames"], made["positions"], flat=made["flats"][flats], dark=made["darks"], **lengths)


def error_of(result, made):
    return beamline.error(result.object, result.probe.shape[-1], result.positions, made)


def test_the_flats_show_where_the_beam_was_and_that_neighbours_share_their_noise():
    moving, still = (survey_of_scans([scan_of(made(case))]) for case in ("only-drift", "only-scintillator"))
    assert np.ptp(moving.frames.shifts[:, 0]) == pytest.approx(0.8 * 0.4, rel=0.2)
    assert moving.noise == pytest.approx(0.25, rel=0.25) and not moving.shares_noise
    assert still.moves < 0.02 and len(still.frames.counts) == 1 and still.shares_noise


def test_a_usual_instrument_is_taken_in_and_can_be_ruled_out():
    found, plain = (reconstruct(scan_of(made("usual")), threads=1, **options) for options in ({}, NONE))
    assert error_of(found, made("usual")) < 0.035 < error_of(plain, made("usual")) / 2
    assert found.notes[0].startswith("The flats show") and not found.warnings
    blur = np.hypot(beamline.USUAL["source"], beamline.USUAL["scintillator"])
    np.testing.assert_allclose(found.fitted["blur_width"], blur, rtol=0.15)
    assert found.fitted["glare_shares"].sum() == pytest.approx(beamline.USUAL["glare"], abs=0.025)
    assert not plain.fitted and plain.flux is None


def test_an_ideal_instrument_gets_no_effect():
    result = reconstruct(scan_of(made("ideal")), threads=1)
    assert result.settings == result.settings.without_effects() and not result.notes


def test_the_beams_shifts_are_found_and_what_stays_brings_the_fit_to_the_noise():
    scan = scan_of(made("restless"))
    moving, both = reconstruct(scan, threads=1), reconstruct(scan, fit_dust=True, threads=1)
    slope = np.polyfit(np.linspace(0.1, 0.9, 16), both.fitted["beam_shifts"][:, 0], 1)[0]
    assert slope == pytest.approx(0.8 * 1.5, rel=0.2)
    assert both.verdict.excess < 2 < moving.verdict.excess and error_of(both, made("restless")) < 0.05


def test_with_one_flat_the_residual_shows_it_and_a_run_resumes_across_that():
    scan = scan_of(made("usual"), slice(1))
    whole, states = iterate(scan, iterations=60, threads=1), []
    for _ in whole:
        states += [whole.state()] * (not whole.added)
    assert whole.settings.fit_drift and whole.notes[0].startswith("The residual shows")
    resumed = Run(scan, Settings(iterations=60, threads=1), state=states[-2], may_add=whole._may_add)
    list(islice(resumed, 4))
    resumed = Run(scan, Settings(iterations=60, threads=1), state=resumed.state(), may_add=whole._may_add)
    list(resumed)
    np.testing.assert_array_equal(resumed.point["object"], whole.point["object"])


def test_the_command_says_what_it_has_added_on_the_way(tmp_path, capsys):
    beamline.write(tmp_path / "scan.cxi", made("only-flux", flux=0.03))
    assert (
        run(["reconstruct", str(tmp_path / "scan.cxi"), "-o", str(tmp_path / "out.h5"), "--no-picture"]) == 0
    )
    assert "The residual shows that the flux changes" in capsys.readouterr().out


def test_a_series_fits_the_detector_once_and_follows_its_beam(tmp_path):
    specimens.write(tmp_path, 48, 6, seed=3)
    scans, angles = sorted(tmp_path.glob("*.cxi")), tmp_path / "angles.txt"
    with bh_solvers.reconstruct_series(scans, angles, tmp_path / "series.h5", picture=False) as series:
        fitted = [series.result(index).fitted for index in series.done]
    assert len({tuple(each["blur_width"]) for each in fitted}) == 1
    rows = [each["beam_shifts"][:, 0].mean() for each in fitted]
    assert np.polyfit((np.arange(6) + 0.5) / 6, rows, 1)[0] == pytest.approx(0.8 * 3 * 0.4, rel=0.3)
