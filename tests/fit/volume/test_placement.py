import numpy as np

from bh_solvers.fit.volume.placement import Placement

DEGREES = np.arange(12) * 15.0
FRAMES = np.resize([2, 3], 12)


def placement(columns):
    positions = np.random.default_rng(0).uniform(0, 9, (FRAMES.sum(), 2))
    return Placement(
        np.arange(12), DEGREES, FRAMES, np.stack([0 * DEGREES, columns], 1), positions, (8, 8), 8
    )


def test_a_move_of_all_of_an_angles_frames_is_jitter():
    before, jitter = placement(40 + 0 * DEGREES), np.random.default_rng(1).normal(size=(12, 2))
    after = before.moved_to(before.from_centre - np.repeat(jitter, FRAMES, axis=0))
    np.testing.assert_allclose(after.centres, before.centres + jitter)
    np.testing.assert_allclose(after.positions, before.positions)


def test_a_volume_that_has_drifted_off_the_axis_is_centred_again():
    y, x, angles = 2, -3, np.radians(DEGREES)  # of the volume's centre from the axis
    centred, axis = placement(40 + x * np.cos(angles) - y * np.sin(angles)).centred()
    np.testing.assert_allclose(centred.centres[:, 1], 40)
    np.testing.assert_array_equal(axis, [-y, -x])
