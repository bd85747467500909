"""The joint fit on the card."""

import gc

import numpy as np
import pytest

import bh_solvers
from bh_solvers.errors import InputError
from bh_solvers.fit.volume.run import JointRun, Prior
from bh_solvers.kernels.projector import backproject, project
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings
from tests.cuda.test_run import card_of
from tests.fit.volume.test_problem import SCANS, true_start
from tests.released.test_format_1 import unpacked  # noqa: F401


def joint_run(device, **options):
    settings = Settings(threads=1, memory=10**9, iterations=3, device=device, **options)
    return JointRun(SCANS.__getitem__, settings, Prior(), true_start(), Alone())


@pytest.mark.parametrize("run", [(1,), (2, 19)])
def test_the_projector_gives_what_the_cpu_gives(cupy, run):
    rng, angles = np.random.default_rng(0), [0, 0.4, np.pi / 2, 3.5]
    volume, rays = (rng.standard_normal((*shape, *run), np.float32) for shape in ((9, 12), (4, 15)))
    for apply, given, size in ((project, volume, 15), (backproject, rays, (9, 12))):
        found = apply(cupy.asarray(given), angles, size, centre=6.3).get()
        np.testing.assert_allclose(found, apply(given, angles, size, centre=6.3), atol=2e-4)


@pytest.mark.parametrize(
    "options", [{}, {"method": "bh-qn", "fit_background": True}], ids=["plain", "Newton"]
)
def test_a_fit_gives_what_the_cpu_gives(cupy, options):
    found, wanted = (joint_run(device, **options) for device in ("cuda", "cpu"))
    first = wanted.point["volume"]
    for run in (found, wanted):
        next(iter(run)) if options else list(run)
    np.testing.assert_allclose(found.misfits, wanted.misfits, rtol=0.01)
    steps = found.point["volume"].get() - first, wanted.point["volume"] - first
    assert np.linalg.norm(steps[0] - steps[1]) < 0.01 * np.linalg.norm(steps[1])


def test_no_volume_projection_or_frame_crosses_the_bus(traffic):
    run = joint_run("cuda")
    run._prior = Prior(smoothing=0)  # It keeps its penalty, and does not weigh it anew.
    next(iter(run))
    traffic.clear()
    next(iter(run))
    run.snapshot()
    assert max(traffic["bytes_down"], traffic["bytes_up"]) < 500 * 15


def test_a_volume_too_large_for_the_card_is_refused_and_one_that_fits_does_not_overfill_it(cupy):
    gc.collect()
    with card_of(cupy, 6 << 20), pytest.raises(InputError, match="voxels needs .* on each rank's GPU"):
        joint_run("cuda")
    with card_of(cupy, 12 << 20):
        run = joint_run("cuda")
        next(iter(run))
    assert run.misfits[1] < run.misfits[0]


@pytest.mark.parametrize("tilts", [{}, {"roll": 2, "pitch": -1}], ids=["upright", "crooked"])
def test_the_whole_workflow_resumes_to_the_bit(cupy, tilts):
    def delta(name, iterations, **options):
        scans, plainly = (
            [f"scans/scan_{i}.cxi" for i in range(6)],
            {"picture": False, "check_geometry": False},
        )
        options |= {"start": "joint.h5", "iterations": iterations, "threads": 1, **plainly, **tilts}
        with bh_solvers.reconstruct_joint(scans, "scans/angles.txt", name, **options) as volume:
            assert list(volume.alignment["tilt_deg"]) == [tilts.get("roll", 0), tilts.get("pitch", 0)]
            return volume.delta[()]

    whole = delta("whole.h5", 2, device="cuda")
    delta("parts.h5", 1, device="cuda")
    np.testing.assert_array_equal(delta("parts.h5", 2, device="cuda", resume=True), whole)
    np.testing.assert_allclose(whole, delta("cpu.h5", 2), atol=5e-3 * whole.max())
