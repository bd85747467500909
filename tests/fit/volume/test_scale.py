"""The volume's scale, on a holotomography whose beam has a curvature that nobody stated."""

import numpy as np
import pytest

import bh_solvers
from bh_solvers.fit.volume import scale
from tests.reference import beamline, specimens


@pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
def test_the_motors_give_the_scale_that_a_curved_beam_has_changed(tmp_path, monkeypatch):
    at, errors = beamline.Beam.at, []

    def curved(beam, time):
        x = np.arange(len(beam.dust)) / beamline.FINE
        return at(beam, time) * np.exp(1j * np.pi * 0.04 / (1.2 * 48) * (x - x.mean()) ** 2).astype(
            np.complex64
        )

    monkeypatch.setattr(beamline.Beam, "at", curved)
    specimens.write(tmp_path, 48, 72, seed=1, planes=4, faults=beamline.IDEAL, strength=0.6)
    planes, truth = sorted(tmp_path.glob("*.nx")), np.load(tmp_path / "truth.npz")
    with bh_solvers.reconstruct_series(
        planes, output=tmp_path / "s.h5", iterations=15, picture=False
    ) as start:
        for due in (scale.DUE, -1):
            monkeypatch.setattr(scale, "DUE", due)
            options = {"output": tmp_path / f"{due}.h5", "start": start, "iterations": 30, "picture": False}
            with bh_solvers.reconstruct_joint(planes, **options) as volume:
                errors.append(specimens.error(volume.delta[()], truth))
                assert 0.4 < volume.delta_error / errors[0] < 2.5
                assert len(volume.verdict.frame_excess) == 72 and 1 < volume.verdict.excess < 30
    assert errors[0] < 0.8 * errors[1], errors
