from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.fit.volume.level import level_doubt
from bh_solvers.fit.volume.scans import ScansSetup
from bh_solvers.fit.volume.start import first_point
from bh_solvers.model.terms.flats import Flats
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings
from tests.fit.volume.test_problem import SCANS, direction, true_start


def with_flats(change=lambda flat: flat, **options):
    start, settings = true_start(), Settings(threads=1, memory=10**9, **options)
    scans = [replace(scan, flat=change(scan.flat)) for scan in SCANS]
    setup = ScansSetup(scans.__getitem__, start.placement, start.probe, 2, settings, Alone())
    joint, point = first_point(setup, start, None)
    whole = setup.weighted(joint, 0.5, 1.0)
    return setup, whole, point, next((term for term in whole.others if isinstance(term, Flats)), None)


def test_the_gradient_leaves_a_quadratic_remainder():
    _, whole, point, term = with_flats()
    point = whole.combine(1.0, point, 1.0, direction(point, 1, "probe"))
    here, u = term.expand(point), direction(point, 2, "probe")
    slope = whole.dot(here.gradient(), u)
    far, near = (
        term.expand(whole.combine(1.0, point, h, u)).value - here.value - h * slope for h in (0.2, 0.1)
    )
    assert far / near == pytest.approx(4, rel=0.1)


def test_the_hessian_is_exact_where_the_flat_fits_and_the_operator_gives_it():
    _, whole, point, term = with_flats()
    [(_, counts)] = term.model.expand({"probe": point["probe"]}).intensities()
    term = replace(term, model=replace(term.model, amplitudes=np.sqrt(counts)), frame_residual=1e9)
    here, u, v = term.expand(point), direction(point, 1, "probe"), direction(point, 2, "probe")
    rise = term.expand(whole.combine(1.0, point, 0.02, u)).value
    assert rise == pytest.approx(0.02**2 * here.hessian(u, u) / 2, rel=0.01)
    operator = whole.dot(here.hessian_operator(u), v)
    assert operator == pytest.approx(here.hessian(u, v), abs=1e-5 * here.hessian(u, u))


def test_the_flats_count_by_their_own_residual():
    def weight(change):
        *_, point, term = with_flats(change)
        return term.expand(point).weight

    slope = np.linspace(0.9, 1.1, SCANS[0].flat.shape[-1])
    assert 2 < weight(lambda flat: 3 * flat) < len(SCANS)
    assert 0.5 < weight(lambda flat: SCANS[0].flat) < 1.1
    assert weight(lambda flat: slope * flat) < 0.1


def test_they_are_left_out_where_they_are_missing_or_change_nothing():
    assert with_flats(lambda flat: None)[-1] is None
    assert with_flats(refine_probe=False)[-1] is None


def test_they_pass_the_stages_of_the_beam_and_the_detector():
    *_, point, term = with_flats(
        probe_modes=2, fit_background=True, fit_blur=True, fit_flux=True, fly_scan=True
    )
    assert term.expand(point).gradient().keys() == {"probe", "background_amplitude", "blur_width"}


def test_they_lessen_the_doubt_about_the_level():
    def doubt(change):
        setup, whole, point, _ = with_flats(change)
        return level_doubt(setup, whole, whole.expand(point), 0.5)

    assert doubt(lambda flat: flat) < 0.7 * doubt(lambda flat: None)
