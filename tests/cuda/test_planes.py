"""Holotomography on the GPU."""

import numpy as np
import pytest

import bh_solvers
from bh_solvers.model.resampler import Resampler
from tests.reference import volumes

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")


@pytest.mark.parametrize(
    "corner", [(3.3, 5.8), (-9.2, 14.5), (-80.0, 70.0)], ids=["inside", "edge", "beyond"]
)
def test_the_resampler_and_its_adjoint_agree_with_the_cpu(cupy, corner):
    rng, position = np.random.default_rng(0), np.array([[*corner, 1.37]])
    tiles, patch = (
        rng.standard_normal((*n, 2), np.float32).view(np.complex64)[..., 0] for n in ((26, 30), (1, 14, 16))
    )

    def both(xp):
        read, added = xp.empty(patch.shape, np.complex64), xp.zeros(tiles.shape, np.complex64)
        Resampler().forward(xp.asarray(tiles), position, read)
        Resampler().adjoint(xp.asarray(patch), position, added)
        return read, added

    for found, wanted in zip(both(cupy), both(np), strict=True):
        np.testing.assert_allclose(found.get(), wanted, atol=1e-4)


def test_series_and_joint_find_the_volume_as_on_the_cpu(cupy, tmp_path):
    volumes.write(tmp_path, 40, 24, seed=1, planes=3)
    planes, deltas = sorted(tmp_path.glob("*.nx")), []
    for device in ("cuda", "cpu"):
        options = {"device": device, "picture": False, "threads": 1}
        brief = {"probe_angles": 4, "probe_iterations": 20, "iterations": 4, "delta_beta": 30}
        with bh_solvers.reconstruct_series(
            planes, None, tmp_path / f"{device}.h5", **brief, **options
        ) as series:
            output = tmp_path / f"{device}_volume.h5"
            with bh_solvers.reconstruct_joint(
                planes, None, output, start=series, iterations=20, **options
            ) as volume:
                deltas.append(volume.delta[()])
    assert volumes.error(deltas[0], np.load(tmp_path / "truth.npz")["delta"]) < 0.27
    assert np.linalg.norm(deltas[0] - deltas[1]) < 0.02 * np.linalg.norm(deltas[1])
