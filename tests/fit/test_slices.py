"""Thick samples."""

import re
from dataclasses import replace

import numpy as np
import pytest

from bh_solvers import InputError, load, load_result, reconstruct, reconstruct_series
from bh_solvers.io.outputs.cxi_writer import save_cxi
from tests.ranks import BH_PTYCHO, run_ranks
from tests.two_layers import GAP, SPACING_M, layers

OPTIONS = {"threads": 1, "check_geometry": False}


def phase_error(result, truth):
    return truth.phase_error(result.object, result.positions)


@pytest.mark.parametrize(
    ("strengths", "centre", "place"),
    [((0.2, 0.5), (0, 0), 2), ((0.5, 0.2), (0, 0), 1), ((0.2, 0.5), (2, -3), 2)],
)
def test_finds_the_depth_of_the_thin_solution_and_the_spacing(strengths, centre, place):
    truth = layers(strengths, centre=centre)
    scan = truth.scan
    thin = reconstruct(scan, iterations=30, **OPTIONS)
    thick = reconstruct(scan, start=thin, slices=2, iterations=50, **OPTIONS)
    assert f"The thin solution became slice {place} of 2." in thick.notes
    assert thick.misfit[0] == pytest.approx(thin.misfit[-1], rel=0.02)
    assert phase_error(thick, truth) < min(0.01, phase_error(thin, truth) / 3)
    assert thick.settings.slice_spacing == pytest.approx(SPACING_M, rel=0.05)
    np.testing.assert_array_equal(thick.object, thick.slices.prod(0))


def test_the_near_fields_distance_counts_from_the_last_slice():
    truth = layers((0.2, 0.3), far_field=False)
    scan = truth.scan
    thin, thick = (
        reconstruct(scan, iterations=60, **OPTIONS, **more)
        for more in ({}, {"slices": 2, "slice_spacing": "16um"})
    )
    assert thick.misfit[-1] < thin.misfit[-1] / 10
    assert phase_error(thick, truth) < phase_error(thin, truth) / 3


@pytest.mark.parametrize("method", ["bh-qn", "bh-gd"])
def test_the_other_solvers_descend_with_three_slices(method):
    found = reconstruct(
        layers((0.2, 0.5)).scan, slices=3, slice_spacing=8e-6, method=method, iterations=6, **OPTIONS
    )
    assert len(found.slices) == 3 and found.misfit[-1] < found.misfit[0] / 2


def test_a_result_resumes_to_the_bit_and_hands_its_slices_on(tmp_path):
    scan, output = layers((0.2, 0.5)).scan, tmp_path / "out.h5"
    whole = reconstruct(scan, slices=2, iterations=5, **OPTIONS)
    for iterations in (2, 5):
        reconstruct(
            scan, slices=2, iterations=iterations, output=output, resume=True, picture=False, **OPTIONS
        )
    saved = load_result(output)
    np.testing.assert_array_equal(saved.slices, whole.slices)
    for changes in ({}, {"slice_spacing": None}):
        again = reconstruct(scan, start=saved, iterations=0, **OPTIONS, **changes)
        assert again.misfit[0] == pytest.approx(whole.misfit[-1], rel=1e-3)
        assert again.settings.slice_spacing == pytest.approx(whole.settings.slice_spacing)
    assert re.fullmatch(
        r"Kept from the start: --slices 2 --slice-spacing [\d.]+um\.",
        reconstruct(scan, start=saved, iterations=0, **OPTIONS).notes[0],
    )
    assert reconstruct(scan, start=saved, slices=1, iterations=0, **OPTIONS).slices is None
    assert len(reconstruct(scan, start=saved, slices=3, iterations=0, **OPTIONS).slices) == 3


def test_ranks_agree_with_one_process(tmp_path):
    save_cxi(layers((0.2, 0.5)).scan, tmp_path / "scan.cxi")
    command = "reconstruct scan.cxi --far-field --no-picture --threads 1 --slices 2 --iterations 3"
    done = run_ranks(2, *BH_PTYCHO, *command.split(), "-o", "two.h5", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    one = reconstruct(load(tmp_path / "scan.cxi", far_field=True), slices=2, iterations=3, **OPTIONS)
    two = load_result(tmp_path / "two.h5")
    np.testing.assert_allclose(two.misfit, one.misfit, rtol=0.01)
    assert two.settings.slice_spacing == pytest.approx(one.settings.slice_spacing, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slices": 0}, "at least 1"),
        ({"slice_spacing": "1um"}, "needs --slices"),
        ({"slices": 2, "slice_spacing": "100"}, "unit"),
        ({"slices": 2, "slice_spacing": "-1um"}, "positive"),
        ({"slices": 2, "slice_spacing": 100}, "spreads"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(layers((0.2, 0.5)).scan, **options)


def test_a_scan_without_lengths_can_only_fit_its_spacing_and_a_series_has_no_slices(tmp_path):
    scan = replace(layers((0.2, 0.5)).scan, wavelength_m=None)
    with pytest.raises(InputError, match="wavelength"):
        reconstruct(scan, slices=2, slice_spacing="1um")
    found = reconstruct(scan, slices=2, iterations=2, **OPTIONS)
    assert found.settings.slice_spacing is None and GAP / 2 < found.fitted["slice_fresnel"][0] < 2 * GAP
    again = reconstruct(scan, start=found, iterations=0, **OPTIONS)
    assert again.misfit[0] == pytest.approx(found.misfit[-1], rel=1e-3)
    with pytest.raises(InputError, match="series has no --slices"):
        reconstruct_series([scan], [0], output=tmp_path / "series.h5", slices=2)
