from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.model.noise import Noise
from tests.model.test_model import DETECTOR, case


def clipped_case(poisson, **more):
    model, point, u, _ = case(poisson=poisson, background=True, **more)
    ceiling = np.full(DETECTOR, 2, model.amplitudes.dtype)
    return replace(model, amplitudes=np.minimum(model.amplitudes, 2), noise=Noise(poisson, ceiling)), point, u


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_clipped_pixel_counts_only_while_the_model_is_lower(dtype):
    model, point, _ = clipped_case(False, dtype=dtype)
    here, measured = model.expand(point), model.amplitudes
    short = measured - np.sqrt(np.concatenate([counts for _, counts in here.intensities()]))
    assert (short[measured == 2] > 0).any() and (short[measured == 2] < 0).any()
    wanted = np.where(measured == 2, np.maximum(short, 0), short)[measured >= 0]
    assert here.value == pytest.approx(np.square(wanted).sum(), rel=1e-5)


@pytest.mark.parametrize("poisson", [False, True])
def test_the_taylor_remainder_is_of_third_order(poisson):
    model, point, u = clipped_case(poisson, exact=True)
    here = model.expand(point)
    slope, curvature = model.dot(here.gradient(), u), here.hessian(u, u)
    far, near = (
        abs(
            model.expand(model.combine(1, point, t, u)).value - here.value - t * slope - t * t / 2 * curvature
        )
        for t in (4e-5, 2e-5)
    )
    assert 6 < far / near < 10
