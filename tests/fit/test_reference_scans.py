"""The reference's simulated star and the measured scans, judged by the reference's own code."""

import h5py
import numpy as np
import pytest

from benchmarks.curves import on_truth
from benchmarks.scans import scan_of
from bh_solvers import load, reconstruct, save_result
from bh_solvers.simulation.accuracy import position_error
from tests.fit.reference_scans import p25


@pytest.mark.parametrize(
    ("stage_error", "settings", "pixels"),
    [
        (1, {"iterations": 100}, 0.05),
        (1, {"iterations": 40, "method": "bh-qn"}, 0.05),
        (8, {"iterations": 70}, 0.1),
    ],
    ids=str,
)
def test_the_star_is_recovered(reference, stage_error, settings, pixels):
    scene = reference("scene")
    made = scene.make(256, 4, stage_error)
    result = reconstruct(scan_of(made), **settings)
    found = on_truth(result.object, result.positions, result.probe.shape[-1], made)
    assert scene.phase_error(found, made) <= 0.025
    assert position_error(result.positions, made["true_positions"]) <= pixels


def test_the_textbook_finds_the_misfit_of_p25_again_in_the_result_file(reference, tmp_path):
    save_result(reconstruct(p25(reference), iterations=100), tmp_path / "p25.h5")
    with h5py.File(tmp_path / "p25.h5") as file:
        obj, (probe,), positions, misfit = (
            file[name][()] for name in ("object", "probe", "positions", "history/misfit")
        )
    assert misfit[-1] <= 0.0017 and (np.diff(misfit) <= 0).all()
    measured, _, fresnel, counts = reference("measured").load()
    textbook = reference("textbook").Model(measured.d, len(probe), fresnel, positions, measured.w)
    assert textbook.at((obj, probe, positions)).value / counts == pytest.approx(misfit[-1], rel=0.1)


def test_the_measured_far_field_star_is_fitted(shared):
    scan = load(shared / "data" / "siemens-star-small.npz.bz2", far_field=True)
    assert reconstruct(scan, iterations=20).misfit[-1] < 0.0145  # what Tike's own solver leaves after 30
