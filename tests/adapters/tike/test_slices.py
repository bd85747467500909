"""A psi of several slices, which Tike 0.26 can hold but not model."""

import numpy as np

from tests.adapters.tike.host import assert_same, costs, far_field_data
from tests.two_layers import LENGTHS, SPACING_M, layers


def test_two_slices_explain_what_one_cannot(ptycho, bh_tike, two_cards):
    truth = layers((0.2, 0.5))

    def run(slices, epochs, num_gpu=1):
        parameters = ptycho.PtychoParameters(
            psi=np.ones((slices, 70, 70), np.complex64),
            probe=2 * truth.probe[None, None, None].astype(np.complex64),
            scan=truth.scan.positions.astype(np.float32),
            object_options=ptycho.ObjectOptions(),
            probe_options=ptycho.ProbeOptions(),
            algorithm_options=bh_tike.BhCgOptions(num_iter=epochs, slice_spacing_m=SPACING_M, **LENGTHS),
        )
        return ptycho.reconstruct(far_field_data(truth.scan), parameters, num_gpu=num_gpu)

    thin, thick = run(1, 30), run(2, 30)
    errors = [truth.phase_error(each.psi.prod(0), each.scan) for each in (thin, thick)]
    assert costs(thick)[-1] < costs(thin)[-1] / 10 and errors[1] < errors[0] / 3
    assert_same(run(2, 3, num_gpu=2), run(2, 3))
