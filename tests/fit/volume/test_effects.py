"""Effects in holotomography and in `joint`, each against the truth of a rotation that has that fault."""

import h5py
import numpy as np
import pytest

import bh_solvers
from tests import faulty_rotations as faulty
from tests.reference import volumes

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
PLAINLY = {"picture": False, "threads": 1, "delta_beta": 30}


def error_of(volume):
    with volume:
        return volumes.error(volume.delta[()], np.load(volume.path.with_name("truth.npz"))["delta"])


def solved(folder, fault, **effect):
    """The result of one angle, the error of `joint` from the series, and that without the effect."""
    planes, errors = faulty.planes(folder, fault), []
    for name, options in (("plain", PLAINLY), ("effect", PLAINLY | effect)):
        with bh_solvers.reconstruct_series(planes, output=folder / f"{name}_series.h5", **options) as series:
            options = options | {"start": series, "delta_beta": None}
            errors.append(
                error_of(bh_solvers.reconstruct_joint(planes, output=folder / f"{name}.h5", **options))
            )
            result = series.result(7)
    return result, *errors[::-1]


def fitted(folder, name):
    with h5py.File(folder / "effect.h5") as file:
        return file[f"fitted/{name}"][()]


def test_planes_with_a_blur(tmp_path):
    angle, error, without = solved(tmp_path, faulty.blurred, fit_blur=True)
    for widths in (angle.fitted["blur_width"], fitted(tmp_path, "blur_width")):
        np.testing.assert_allclose(widths.reshape(4, 2).mean(0), faulty.BLUR, rtol=0.1)
    assert error < 0.65 * without
    with bh_solvers.load_volume(tmp_path / "effect.h5") as volume:
        assert 0 < dict(volume.verdict.standard_errors)["blur_width"] < 0.1
        assert 0.4 < volume.delta_error / error < 2.5 and (volume.alignment["standard_errors"] < 1).all()


def test_planes_with_a_background(tmp_path):
    angle, error, without = solved(tmp_path, faulty.with_background, fit_background=True)
    truth = faulty.with_background(np.full((1, 48, 48), 1e4), 0)[0] - 1e4
    for image in (angle.background, fitted(tmp_path, "background")):
        assert np.linalg.norm(image - truth) < 0.5 * np.linalg.norm(truth)
    assert error < 0.8 * without


def test_planes_with_two_sources(tmp_path):
    angle, error, without = solved(tmp_path, faulty.from_two_sources, probe_modes=2)
    assert len(angle.probe) == 4 * 2 and error < 0.9 * without


def test_a_fly_scan_at_each_angle(tmp_path):
    scans, options = (faulty.fly_scans(tmp_path), tmp_path / "angles.txt"), PLAINLY
    without = error_of(bh_solvers.reconstruct_joint(*scans, tmp_path / "plain.h5", **options))
    flying = bh_solvers.reconstruct_joint(
        *scans, tmp_path / "effect.h5", fly_scan=True, fly_points=3, **options
    )
    error = error_of(flying)
    down, across = np.median(abs(fitted(tmp_path, "travel")), 0)
    assert down < 1 and across == pytest.approx(faulty.TRAVEL, rel=0.2) and error < 0.7 * without
