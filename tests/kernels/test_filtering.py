import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from bh_solvers.kernels.filtering import Filters


def random_case(seed, edge, shape, is_complex=False, shared=False):
    """Two filters, frames 1 to 3, and three stacks for them. The first two may hold one image for all."""
    rng = np.random.default_rng(seed)
    taps, firsts = rng.standard_normal((2, 2, 2, 2 * rng.integers(7) + 1)), rng.integers(-14, 9, (2, 2))
    filters = (
        Filters.centred(taps + taps[..., ::-1], edge) if edge == "mirror" else Filters(taps, firsts, edge)
    )
    stacks = rng.standard_normal((3, 3, 2, *shape, 2), np.float32)
    images, d_images, g = stacks.view(np.complex64)[..., 0] if is_complex else stacks[..., 0].copy()
    count = 1 if shared else 3
    return filters, slice(1, 4), images[:count], d_images[:count], g, rng.standard_normal((2, 2))


def everything(filters, frames, images, d_images, g, moves, xp=np):
    images, d_images, g = map(xp.asarray, (images, d_images, g))
    filters.add_slopes(frames, images, g, sums := xp.ones((3, 2, 2, 2)))
    return [
        filters.apply(frames, images, xp.empty_like(g)),
        filters.tangent(frames, images, d_images, moves, xp.empty_like(g)),
        filters.transposed.apply(frames, g, d_images.copy(), add=True),
        sums[:, 0],
        sums[:, 1],
    ]


def doubled(case):
    return [x.astype(np.result_type(x, float)) if isinstance(x, np.ndarray) else x for x in case]


KINDS = [("mirror", False), ("wrap", False), ("zero", False), ("zero", True)]
SHAPES = st.tuples(st.integers(1, 13), st.integers(1, 40))


@settings(max_examples=60)
@given(st.integers(0, 99), st.sampled_from(KINDS), SHAPES, st.booleans())
def test_the_fast_kernels_are_the_plain_ones_and_the_transpose_is_the_adjoint(seed, kind, shape, shared):
    case = random_case(seed, kind[0], shape, kind[1], shared)
    plain = everything(*doubled(case))
    for found, wanted in zip(everything(*case), plain, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4 * (abs(wanted).max() + 10))
    _, _, images, d_images, g, _ = doubled(case)
    assert np.vdot(plain[0], g) == pytest.approx(np.vdot(images, plain[2] - d_images))


@pytest.mark.parametrize(("edge", "mode"), [("mirror", "reflect"), ("wrap", "wrap"), ("zero", "constant")])
def test_it_is_scipys_filter(edge, mode):
    taps = np.array([[0.1, 0.2, 0.4, 0.2, 0.1], [0, 1, -2, 1, 0]])
    image = np.random.default_rng(0).standard_normal((9, 21), np.float32)
    wanted = ndimage.correlate(image, np.outer(*taps), mode=mode)
    np.testing.assert_allclose(Filters.centred(taps[None, :, None], edge)(image), wanted, atol=1e-5)


def test_the_stiffness_of_roots_is_the_plain_one():
    filters, frames, images, _, g, _ = random_case(0, "mirror", (10, 37))
    filters, sums = Filters.centred(abs(filters.taps), "mirror"), np.zeros((2, 3, 2, 1, 2))
    for each, dtype in zip(sums, (np.float32, np.float64), strict=True):
        filters.add_slopes(frames, abs(images).astype(dtype), g.astype(dtype), each, of_roots=True)
    np.testing.assert_allclose(sums[0, :, 1], sums[1, :, 1], rtol=1e-5)
