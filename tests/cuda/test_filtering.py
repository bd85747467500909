import numpy as np
import pytest

from tests.kernels.test_filtering import KINDS, doubled, everything, random_case


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("edge", "is_complex"), KINDS)
def test_the_filters_are_the_plain_ones(cupy, edge, is_complex, shared):
    case = random_case(1, edge, (7, 19), is_complex, shared)
    for found, wanted in zip(everything(*case, cupy), everything(*doubled(case)), strict=True):
        np.testing.assert_allclose(found.get(), wanted, atol=1e-5 * abs(wanted).max())
