import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels import variation

EPSILON = 0.7
shapes = st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(1, 2), st.integers(1, 21))


def volumes(shape):
    """Three slabs, each with the plane that follows it as one more row."""
    return np.random.default_rng(sum(shape)).standard_normal((3, *shape[:3], shape[3] + 1)).astype(np.float32)


def split(volume):
    return volume[..., :-1].copy(), volume[..., -1].copy()


def plain(volume):
    volume = volume.astype(float)
    steps = [np.diff(volume, axis=axis, append=volume.take([-1], axis))[..., :-1] for axis in (0, 1, 3)]
    return np.sqrt(np.square(steps).sum((0, 3)) + EPSILON**2).sum()


def dot(parts, volume):
    return sum(np.vdot(a.astype(float), b) for a, b in zip(parts, split(volume), strict=True))


@given(shapes)
def test_value_and_gradient_match_the_plain_sum(shape):
    x, u, _ = volumes(shape)
    out = split(0 * x)
    assert variation.total(*split(x), EPSILON, 0, len(x)) == pytest.approx(plain(x), rel=1e-5)
    variation.add_gradient(*split(x), EPSILON, 3.0, *out, 0, len(x))
    step = 1e-5 * u.astype(float)
    assert dot(out, u) == pytest.approx(3 * (plain(x + step) - plain(x - step)) / 2e-5, abs=1e-3)


@given(shapes)
def test_the_forms_are_the_second_derivatives_of_the_plain_sum(shape):
    x, u, v = volumes(shape)

    def second(a, b, h=1e-3):
        a, b = h * a.astype(float), h * b.astype(float)
        return (plain(x + a + b) - plain(x + a - b) - plain(x - a + b) + plain(x - a - b)) / (4 * h * h)

    found = variation.forms(*split(x), EPSILON, *split(u), *split(v), 0, len(x))
    np.testing.assert_allclose(found, [second(u, u), second(u, v), second(v, v)], rtol=1e-3, atol=1e-3)


@given(shapes)
def test_the_operator_gives_the_form(shape):
    x, u, v = volumes(shape)
    out = split(0 * x)
    variation.add_operator(*split(x), EPSILON, 3.0, *split(u), *out, 0, len(x))
    form = variation.forms(*split(x), EPSILON, *split(u), *split(v), 0, len(x))[1]
    assert dot(out, v) == pytest.approx(3 * form, abs=1e-3)
