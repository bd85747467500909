from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.parallel.communicator import Alone
from bh_solvers.ptycho.setup import set_up
from bh_solvers.scan.binning import binned
from bh_solvers.scan.repairs import Repairs
from bh_solvers.scan.scan import Scan
from bh_solvers.settings import Settings
from bh_solvers.tomo.geometry import Tilt
from bh_solvers.tomo.joint.placement import Placement
from bh_solvers.tomo.joint.pyramid import Enlarged, binned_scan, can_be_binned
from bh_solvers.tomo.joint.run import JointRun, Prior
from bh_solvers.tomo.joint.start import Start

GEOMETRY = {"pixel_size_m": 2e-8, "wavelength_m": 4e-11, "distance_m": 1.6e-4}  # a Fresnel number of 16
POSITIONS = np.array([[0.0, 0.0], [5.3, -2.6], [-3.1, 4.4]])
CENTRES = np.array([[19.2, 20.4], [18.1, 21.7]])


def grid(shape, step):
    """From the middle, in full pixels."""
    return np.meshgrid(*(step * (np.arange(n) - (n - 1) / 2) for n in shape), indexing="ij")


def blob(shape, step=1):
    """The phase lag and the absorption per voxel, off the centre on every axis."""
    z, y, x = grid(shape, step)
    lag = 0.05 * step * np.exp(-((z - 2) ** 2 + (y + 3) ** 2 + (x - 1) ** 2) / 50)
    return np.stack([lag, lag / 4], 1).astype(np.float32)


def beam(shape, frame, step=1):
    """A smooth probe, laid on the detector's first pixel: a binned odd frame has another middle."""
    y, x = (
        a + step * (n // step - 1) / 2 + (step - 1) / 2 for a, n in zip(grid(shape, step), frame, strict=True)
    )
    return (10 * np.exp(0.2 * np.sin(y / 5) + 0.5j * np.cos(x / 6)))[None].astype(np.complex64)


def fit_of(scan, start, delta_beta=None, device="cpu"):
    settings = Settings(threads=1, memory=10**9, repair=False, device=device)
    return JointRun(lambda index: scan, settings, Prior(1, delta_beta), start, Alone())


def enlarged(frame, rows=None, size=None, tilt=(0, 0), **options):
    """From a binned fit that has only just begun, on frames of noise."""
    scan = Scan(np.random.default_rng(0).poisson(100, (3, *frame)), POSITIONS, **GEOMETRY)
    small = binned_scan(scan, Repairs(), Settings())
    side, slices = 20, blob((20, 20, 20), 2)
    placement = Placement(
        np.arange(2), np.array([0.0, 70]), np.full(2, 3), (CENTRES - 0.5) / 2, np.tile(POSITIONS / 2, (2, 1)),
        (side, side), side, Tilt(*tilt),
    )  # fmt: skip
    probe = beam([n // 2 + 16 for n in frame], frame, 2)
    run = fit_of(small, Start(placement, probe, lambda rows: slices[rows], side), **options)
    return Enlarged(run, scan, rows, size, [1]), scan


def apart(found, wanted):
    """A factor aside."""
    return np.linalg.norm(found * np.vdot(found, wanted) / np.vdot(found, found) - wanted) / np.linalg.norm(
        wanted
    )


@pytest.mark.parametrize(
    ("frame", "asked", "written", "delta_beta"),
    [
        ((40, 40), (None, None), (40, 40), None),
        ((41, 41), (None, None), (41, 41), 4),
        ((41, 44), (39, 40), (39, 40), None),
    ],
)
def test_a_smooth_volume_and_probe_are_enlarged_in_place(frame, asked, written, delta_beta):
    found, _ = enlarged(frame, *asked, tilt=(1, -2), delta_beta=delta_beta)
    placement, size = found.placement, found.placement.size
    assert placement.shape == written and placement.tilt == (1, -2) and (found.rows - written[0]) % 2 == 0
    np.testing.assert_allclose(placement.centres, CENTRES, atol=1e-6)
    np.testing.assert_allclose(placement.positions, np.tile(POSITIONS, (2, 1)), atol=1e-6)
    slices = np.array(list(found.slices(range(found.rows))))
    np.testing.assert_allclose(slices, blob((found.rows, size, size)), atol=0.01 * 0.05)
    assert apart(found.probe[:, 8:-8, 8:-8], beam(found.probe.shape[1:], frame)[:, 8:-8, 8:-8]) < 0.003


def test_an_angle_begins_with_the_object_that_the_volume_gives_it():
    found, scan = enlarged((41, 40))
    settings = Settings(threads=1, memory=10**9, refine_positions=False)
    point = found.point_at(1, set_up(scan, settings, found.probe, Alone()), Alone())
    lag = -np.angle(point["object"] / point["object"][0, 0])
    middle = [np.average(axis, weights=lag**2) for axis in np.indices(lag.shape)]
    rim = np.subtract(found.probe.shape[1:], (41, 40)) // 2
    centre = point["positions"][0] + rim - POSITIONS[0] + CENTRES[1]
    turn = np.radians(70)
    np.testing.assert_allclose(middle, centre + [2, np.cos(turn) + 3 * np.sin(turn)], atol=0.05)
    assert lag.max() == pytest.approx(0.05 * np.sqrt(50 * np.pi), rel=0.02)


def test_frames_are_cleaned_before_they_are_binned():
    frames = np.random.default_rng(0).poisson(100, (3, 17, 16)).astype(np.float32)
    frames[0, 4, 4], frames[1, 8:10, 8:12] = 900, 1000
    dark, mask = np.full((17, 16), 10.0), np.ones((17, 16), bool)
    mask[0, 0] = False
    scan = Scan(frames, POSITIONS, dark=dark, mask=mask, flat=frames[2], **GEOMETRY)
    small = binned_scan(scan, Repairs(dead=np.array([15]), saturation=1000), Settings())
    wanted = binned(frames - 10, 2)
    wanted[:, 0, 0] = wanted[:, 0, 7] = wanted[0, 2, 2] = wanted[1, 4, 4:6] = np.nan
    np.testing.assert_allclose(small.frames[:], wanted, rtol=1e-5)
    np.testing.assert_allclose(small.flat, wanted[2], rtol=1e-5)
    assert small.fresnel == pytest.approx(scan.fresnel / 4)


def test_only_large_dim_near_field_frames_with_wide_fringes_are_binned():
    dim, bright = (np.random.default_rng(0).poisson(n, (3, 256, 300)) for n in (500, 800))
    scan = Scan(dim, POSITIONS, **GEOMETRY | {"distance_m": -1e-3})
    assert can_be_binned(scan, Settings(), 32) and not can_be_binned(scan, Settings(), 33)
    for change in (
        *({"frames": x} for x in (dim[:, 1:], bright, bright / 800)),
        {"far_field": True},
        {"distance_m": 5e-4},
    ):
        assert not can_be_binned(replace(scan, **change), Settings(), 1)
    for name in "coarse_to_fine", "refine_probe", "refine_positions":
        assert not can_be_binned(scan, Settings(**{name: False}), 1)
