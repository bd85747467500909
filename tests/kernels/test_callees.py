import numba
import numpy as np

from bh_solvers.kernels.callees import callee


def test_a_callee_serves_its_callers_for_each_type_and_may_return_an_array():
    @callee()
    def scaled(values, factor):
        return values * factor

    @callee(forceinline=True)
    def both(values):
        return scaled(values, 2), scaled(values, 0.5)

    values = np.arange(3)
    whole, halves = numba.njit(lambda values: both(values))(values)
    assert whole.tolist() == [0, 2, 4] and whole.dtype == values.dtype and halves.tolist() == [0, 0.5, 1]
