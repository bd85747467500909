"""Images whose contrast, pixel and place change are brought onto one grid, and referred to their air."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.analysis.stacking import Images, Layer, stack_layers
from tests.stacks import balls

N = 72
COMPOUNDS = [(-12, -9, 7), (11, 12, 5), (2, -16, 4)], [(-8, 2, 6), (13, -6, 8), (-13, 15, 4)]
# Each compound's (lag, absorption): alike, then of opposite signs, then one alone, then without any phase.
CONTRASTS = [
    [(0.5, 0.03), (0.5, 0.03)],
    [(-0.4, 0.1), (0.4, 0.03)],
    [(0, 0), (-0.5, 0.1)],
    [(0, 0.5), (0, 0.2)],
    [(0.7, 0.2), (0.1, 0.5)],
]


def true_images(contrast, moved=(0, 0), pixel=1.0, compounds=COMPOUNDS):
    rows, columns = (np.indices((N, N)) - (N - 1) / 2) * pixel - np.reshape(moved, (2, 1, 1))
    return np.tensordot(np.transpose(contrast), [balls(rows, columns, each) ** 3 for each in compounds], 1)


def layer_of(images, rng, pixel=1.0):
    images = images + rng.normal(0, [[[1]], [[0.1]]]) + rng.normal(0, 0.003, images.shape)
    images[0] += np.tensordot(rng.normal(0, 0.02, 2), np.indices((N, N)), 1)
    return Layer(images.astype(np.float32), np.ones((N, N), bool), pixel, np.zeros(2))


def stacked(layers, mask=None):
    out = Images(*(np.zeros((len(layers), N, N), kind) for kind in ("f4", "f4", bool)))
    return out, stack_layers(enumerate(layers), out, mask)


@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_a_contrast_that_changes_its_sign_is_followed(seed):
    rng, pixels = np.random.default_rng(seed), np.linspace(1, 0.9, len(CONTRASTS))
    moves = np.cumsum(rng.uniform(-4, 4, (len(CONTRASTS), 2)), 0)
    moves -= moves[0]
    scans = zip(CONTRASTS, moves, pixels, strict=True)
    out, found = stacked([layer_of(true_images(*scan), rng, scan[2]) for scan in scans])
    assert not found.unclear and not found.doubts and abs(found.drift - moves).max() < 0.1
    true = np.array([true_images(contrast) for contrast in CONTRASTS])
    for images, wanted in ((out.phase, -true[:, 0]), (out.optical_density / 2, true[:, 1])):
        assert np.sqrt(np.nanmean((images - wanted) ** 2, axis=(1, 2))).max() < 0.004
    assert not (out.air & (true.max((0, 1)) > 0.05)).any()


def test_a_scan_of_another_sample_is_doubted_and_misleads_no_other():
    rng = np.random.default_rng(0)
    other = [np.column_stack([rng.uniform(-28, 28, (12, 2)), rng.uniform(3, 6, 12)]) for _ in range(2)]
    images = [true_images(CONTRASTS[0], (i, -i), compounds=other if i == 2 else COMPOUNDS) for i in range(5)]
    found = stacked([layer_of(each, rng) for each in images])[1]
    assert found.unclear == [2] and found.drift[3:] == pytest.approx(np.array([[3, -3], [4, -4]]), abs=0.1)


def test_a_periodic_sample_takes_the_smallest_shift_and_says_so():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((N, N))
    lattice = [np.maximum(np.sin((rows - x) / 1.5) + np.sin(columns / 1.5) - 1, 0) for x in (0, 1.5)]
    found = stacked([layer_of(np.array([each, each / 9]), rng) for each in lattice])[1]
    assert found.unclear == [1] and found.drift[1] == pytest.approx([1.5, 0], abs=0.1)


def test_a_sample_without_air_is_doubted_unless_a_mask_is_given():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((N, N))
    rough = sum(np.sin(np.dot(rng.normal(0, 0.2, 2), [rows.ravel(), columns.ravel()]) + k) for k in range(20))
    thickness = (8 + rough.reshape(N, N)) / 9
    assert stacked([layer_of(np.array([thickness, thickness / 9]), rng) for _ in range(2)])[1].doubts
    frame = np.maximum(abs(rows - N / 2), abs(columns - N / 2)) > 30
    out, found = stacked(
        [layer_of(np.array([thickness, thickness / 9]) * ~frame, rng) for _ in range(2)], frame
    )
    assert not found.doubts and abs(out.phase[0] + thickness * ~frame).max() < 0.02
