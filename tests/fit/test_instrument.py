"""The stages for a wrong distance, a detector's blur and a fly scan, against the gallery's truths."""

import re
from dataclasses import replace

import numpy as np
import pytest

from bh_solvers import InputError, Scan, load_result, reconstruct
from bh_solvers.acquisition.geometry import parallel_beam
from bh_solvers.model.stages.distance import Distance
from bh_solvers.quantities import parse_length
from tests.reference import gallery

ALL = {"refine_distance": True, "fit_blur": True, "fly_scan": True, "fly_points": 2}


def scan_and_truth(size=64, **changes):
    made = gallery.make(size, 2, **{"distance": 2.0} | changes)
    lengths = {f"{name}_m": made[name] for name in ("wavelength", "distance")}
    return Scan(
        made["frames"], made["positions"], flat=made["flat"], pixel_size_m=made["pixel"], **lengths
    ), made


@pytest.mark.parametrize(("method", "stated", "iterations"), [("bh-cg", 1.1, 40), ("bh-qn", 0.9, 15)])
def test_the_distance_is_found_to_one_percent(method, stated, iterations):
    scan, made = scan_and_truth(48, stated_distance=stated)
    result = reconstruct(scan, refine_distance=True, method=method, iterations=iterations, threads=1)
    assert result.distance_m == pytest.approx(made["true_distance"], rel=0.01)
    assert abs(result.distance_m - made["true_distance"]) < 2 * result.standard_errors["distance_m"] < 2e-5
    typed = re.search(r"--distance (\S+)", " ".join(result.notes))[1]
    assert parse_length(typed, "") == pytest.approx(result.distance_m, rel=1e-3)
    assert reconstruct(scan, start=result, iterations=0).distance_m == pytest.approx(result.distance_m)


@pytest.mark.parametrize("focus", [4e-3, -4e-3, 0.7])
@pytest.mark.parametrize("scale", [0.9, 1.2])
def test_each_option_that_it_names_for_a_cone_beam_gives_the_fitted_fringes(focus, scale):
    def fringes(behind, focus):
        beam = parallel_beam(5e-5, behind, focus)
        return beam.distance_m / beam.pixel_size_m**2

    beam = parallel_beam(5e-5, 1.1, focus)
    scan = replace(scan_and_truth(16)[0], distance_m=beam.distance_m, magnification=beam.magnification)
    [text] = Distance(scan, (8, 8), (8, 8)).findings({"distance_m": np.array([scale * beam.distance_m])})
    other_focus, other_distance = (parse_length(x, "") for x in re.findall(r"-distance (\S+m)", text))
    for found in fringes(1.1, other_focus), fringes(other_distance, focus):
        assert found == pytest.approx(scale * fringes(1.1, focus), rel=2e-3)


def test_the_blur_is_found_to_a_tenth():
    result = reconstruct(scan_and_truth(blur=0.8)[0], fit_blur=True, iterations=80, threads=1)
    np.testing.assert_allclose(result.fitted["blur_width"], 0.8, rtol=0.1)
    assert "blur has a σ of 0." in result.notes[-1]


def test_motion_across_the_path_is_found():
    result = reconstruct(scan_and_truth(travel=4.0)[0], fly_scan=True, iterations=140, threads=1)
    np.testing.assert_allclose(np.median(abs(result.fitted["travel"]), 0), [0, 4], atol=0.5)


@pytest.mark.parametrize(
    "options", [{"method": m} for m in ("bh-gd", "bh-qn", "lsqml")] + [{"paper": True}], ids=str
)
def test_other_solvers_lower_the_misfit_with_all_three(options):
    misfit = reconstruct(scan_and_truth(32)[0], iterations=5, threads=1, **ALL, **options).misfit
    assert misfit[-1] < 0.8 * misfit[0]


def test_a_run_with_all_three_resumes_to_the_bit(tmp_path):
    scan, options = scan_and_truth(32)[0], ALL | {"threads": 1, "picture": False, "output": tmp_path / "a.h5"}
    reconstruct(scan, iterations=3, **options)
    reconstruct(scan, iterations=6, resume=True, **options)
    found, whole = load_result(tmp_path / "a.h5"), reconstruct(scan, iterations=6, threads=1, **ALL)
    for name, array in whole.datasets().items():
        assert name == "seconds" or np.array_equal(array, found.datasets()[name]), name


def test_the_far_field_has_no_distance_to_refine():
    with pytest.raises(InputError, match="near field"):
        reconstruct(replace(scan_and_truth(16)[0], far_field=True), refine_distance=True)
