from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.lockstep import in_lockstep


@given(st.permutations(range(5)), st.sampled_from([3, 3000]), st.integers(1, 3))
def test_sums_do_not_depend_on_the_members_order_or_threads(order, size, threads):
    terms = np.random.default_rng(0).standard_normal((5, size), np.float32)

    def job(key, members):
        return members.gather(key), members.sum(terms[key])

    ends = in_lockstep({key: partial(job, key) for key in order}, Alone(), threads)
    plain = in_lockstep({key: partial(job, key) for key in range(5)}, Alone(), 1)[0][1]
    np.testing.assert_allclose(plain, terms.sum(0), atol=1e-5)
    assert all(keys == [0, 1, 2, 3, 4] and np.array_equal(total, plain) for keys, total in ends)


def test_one_members_error_releases_the_others():
    def job(members):
        return members.gather(1 / (members.rank - 1))

    with pytest.raises(ZeroDivisionError):
        in_lockstep(dict.fromkeys(range(3), job), Alone(), 1)
