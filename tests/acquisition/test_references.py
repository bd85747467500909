"""Darks with beam in them and flats with the sample in them are left out, and no others."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bh_solvers
from bh_solvers.acquisition.preprocess import flat_counts, mean_dark
from bh_solvers.acquisition.references import odd_references
from bh_solvers.io import stacks
from tests.reference import beamline, gallery, troubles

Y, X = np.mgrid[:48, :48]
BEAM = 1 + 0.1 * np.sin(Y / 1.7) + 0.1 * np.cos((X + Y) / 5)
SAMPLE = np.exp(-0.5 * (np.hypot(X - 20, Y - 24) < 12))


def counted(rng, lights, photons):
    return [rng.poisson(photons * light * BEAM) + rng.normal(100, 2, BEAM.shape) for light in lights]


@given(st.integers(0, 99), st.sampled_from([100, 1e4]), st.integers(2, 12), st.data())
def test_the_odd_ones_are_found(seed, photons, count, data):
    rng = np.random.default_rng(seed)
    lit = sorted(data.draw(st.sets(st.integers(0, count - 1), max_size=count - 1)))
    shaded = sorted(data.draw(st.sets(st.integers(0, count - 1), max_size=count // 2)))
    darks = counted(rng, [rng.uniform(0.5, 1) * (i in lit) for i in range(count)], photons)
    flats = counted(rng, [rng.uniform(0.98, 1.02) * SAMPLE ** (i in shaded) for i in range(count)], photons)
    assert odd_references(darks, flats, counted(rng, [SAMPLE] * 3, photons)) == (tuple(lit), tuple(shaded))


def test_a_flat_without_beam_and_a_dark_of_zeros_go():
    rng = np.random.default_rng(0)
    darks, flats = counted(rng, [0] * 5, 1e3), counted(rng, [1, 1, 0, 1.3], 1e3)
    darks[3] *= 0
    assert odd_references(darks, flats, counted(rng, [SAMPLE], 1e3)) == ((3,), (2,))


@pytest.mark.parametrize("case", ["usual", "restless"])
@pytest.mark.parametrize("seed", range(3))
def test_an_instruments_drift_and_noise_make_none_odd(seed, case):
    made = beamline.make(n=48, seed=seed, side=2, **beamline.CASES[case])
    assert odd_references(*(made[name].astype(float) for name in ("darks", "flats", "frames"))) == ((), ())


def test_a_lit_dark_costs_a_scan_nothing(tmp_path):
    errors = []
    for maker in (troubles.clean_near, troubles.lit_darks_of_scan):
        made = maker(tmp_path / "a.cxi")[1]
        result = bh_solvers.reconstruct(bh_solvers.load(tmp_path / "a.cxi"), threads=1, iterations=30)
        errors.append(gallery.error(result.object, result.probe.shape[-1], result.positions, made))
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    assert "Left out darks" in " ".join(result.notes) and result.verdict.repairs == ("darks",)


@pytest.mark.parametrize("many", [False, True])
def test_a_flat_with_the_fringes_of_a_phase_object_goes(tmp_path, monkeypatch, many):
    made, rng = gallery.make(n=64), np.random.default_rng(0)
    gallery.write(tmp_path / "a.cxi", made)
    flats = rng.poisson(made["flat"], (8, 64, 64))
    flats[1] = made["frames"][0] * 1.05
    monkeypatch.setattr(stacks, "BLOCK_BYTES", 1 if many else 1 << 24)  # Many are averaged in groups.
    scan = bh_solvers.load(tmp_path / "a.cxi", flat=flats)
    np.testing.assert_allclose(flat_counts(scan), made["flat"], rtol=0.02, atol=30)
    assert any("Left out flats" in note for note in scan.notes) == many
    assert not mean_dark(replace(scan, dark=np.array([0 * flats[0], flats[0], 0 * flats[0]]))).any()
