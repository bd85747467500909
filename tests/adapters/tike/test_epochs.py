"""What lasts from one epoch to the next, Tike's options, and its two signatures."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.simulation.scans import simulate
from tests import cupy_standin
from tests.adapters.tike.host import assert_same, costs, far_field_data, make_parameters


@pytest.fixture
def data(far):
    return far_field_data(far[0])


@pytest.fixture
def parameters(ptycho, bh_tike, far):
    found = make_parameters(ptycho, *far, bh_tike.BhCgOptions(num_iter=4))
    found.probe_options.init_rescale_from_measurements = False
    found.position_options = ptycho.PositionOptions(found.scan)
    return found


@pytest.fixture
def conjugate(bh_tike, monkeypatch):
    """For each step so far, whether it had a direction to build on."""
    seen, steps = [], bh_tike.share.steps

    def watched(model, state, method):
        seen.append(state.direction is not None)
        return steps(model, state, method)

    monkeypatch.setattr(bh_tike.share, "steps", watched)
    return seen


def test_the_direction_survives_epochs_and_iterate_calls(ptycho, data, parameters, conjugate):
    with ptycho.Reconstruction(data, parameters) as context:
        for count in (1, 2, 9):
            context.iterate(count)
        assert not copy.deepcopy(context.parameters)._bh_memory.shares
    assert conjugate == [False] + [True] * 11
    parameters.algorithm_options.num_iter = 12
    assert_same(pickle.loads(pickle.dumps(context.parameters)), ptycho.reconstruct(data, parameters))


@pytest.mark.parametrize("name", ["psi", "probe", "scan"])
def test_a_change_in_place_is_taken_up_and_restarts_the_search(ptycho, data, parameters, conjugate, name):
    with ptycho.Reconstruction(data, parameters) as context:
        context.iterate(2)
        getattr(context.parameters, name)[0][..., 1] *= 1.02
        changed = copy.deepcopy(context.get_result())
        context.iterate(2)
    assert conjugate == [False, True, False, True]
    changed.algorithm_options.num_iter = 2
    assert_same(context.parameters, ptycho.reconstruct(data, changed))


def test_a_change_on_one_gpu_restarts_both(cupy, ptycho, data, parameters, conjugate, two_cards):
    with ptycho.Reconstruction(data, parameters, num_gpu=2) as context:
        context.iterate(1)
        with cupy.cuda.Device(1):
            context.parameters.scan[1][0] += 0.1
        context.iterate(2)
    assert conjugate == [False] * 4 + [True] * 2


def test_a_new_mask_is_taken_up(ptycho, data, parameters):
    data[:, 5, 5] = 1e12
    with ptycho.Reconstruction(data, parameters) as context:
        context.iterate(1)
        context.parameters.exitwave_options.measured_pixels[0][5, 5] = False
        context.parameters.psi[0][...] = 1
        context.parameters.probe[0].set(parameters.probe)
        context.iterate(1)
    assert costs(context.parameters)[1] < costs(context.parameters)[0] / 100


def test_tikes_rescaling_restarts_the_search(ptycho, bh_tike, data, parameters, conjugate):
    rescaling = {"rescale_method": "mean_of_abs_object", "rescale_period": 2}
    parameters.algorithm_options = bh_tike.BhCgOptions(num_iter=4, **rescaling)
    assert (np.diff(costs(ptycho.reconstruct(data, parameters))) < 0).all()
    assert conjugate == [False, True, False, True]


def test_orthogonalising_the_modes_costs_no_progress(ptycho, bh_tike, conjugate):
    scan, truth = simulate(32, far_field=True, frames=25, modes=2)
    probe = np.tensordot([[1, 0.3j], [0.5, 1]], truth.probe, 1)[None, None].astype(np.complex64)
    parameters = make_parameters(ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=8), probe=probe)
    free = ptycho.reconstruct(far_field_data(scan), parameters)
    parameters.probe_options.force_orthogonality = True
    found = ptycho.reconstruct(far_field_data(scan), parameters)
    assert conjugate[8:] == [False] + [True] * 7
    np.testing.assert_allclose(costs(found), costs(free), rtol=0.01)
    overlaps = [abs(np.vdot(*result.probe[0, 0])) for result in (found, free)]
    assert overlaps[0] < overlaps[1] / 10


def test_probe_and_positions_wait_for_their_epoch(ptycho, data, parameters):
    parameters.probe_options.update_start, parameters.probe_options.update_period = 1, 2
    parameters.position_options.update_start = 3
    moved, before = [], parameters
    with ptycho.Reconstruction(data, parameters) as context:
        for _ in range(5):
            context.iterate(1)
            after = context.get_result()
            moved.append([(getattr(after, n) != getattr(before, n)).any() for n in ("probe", "scan")])
            before = after
    assert np.transpose(moved).tolist() == [[0, 0, 1, 0, 1], [0, 0, 0, 1, 1]]


def test_positions_move_no_further_than_the_limit(ptycho, data, parameters):
    parameters.position_options.update_magnitude_limit = 0.002
    moves = abs(ptycho.reconstruct(data, parameters).scan - parameters.scan)
    assert 0.003 < moves.max() < 4 * 0.002 + 1e-5


@pytest.mark.skipif(cupy_standin.REAL, reason="only the stand-in counts transfers")
def test_images_and_frames_stay_on_the_card(ptycho, data, parameters):
    with ptycho.Reconstruction(data, parameters) as context:
        context.iterate(2)
        cupy_standin.cards.traffic.clear()
        context.iterate(1)
        assert 0 < cupy_standin.cards.traffic["bytes_down"] < parameters.probe.nbytes
        assert cupy_standin.cards.traffic["bytes_up"] < parameters.probe.nbytes


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("algorithm_options.rescale_method", "often"),
        ("exitwave_options.noise_model", "laplace"),
        ("exitwave_options.unmeasured_pixels_scaling", 1.1),
        ("probe_options.probe_support", -1.0),
        ("probe_options.additional_probe_penalty", np.inf),
    ],
)
def test_an_impossible_option_is_refused_by_name(ptycho, data, parameters, name, value):
    group, field = name.split(".")
    setattr(getattr(parameters, group), field, value)
    with pytest.raises(InputError, match=name):
        ptycho.reconstruct(data, parameters)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("multislice", lambda p: {"psi": np.concatenate([p.psi] * 2)}),
        ("not finite", lambda p: {"psi": p.psi * np.nan}),
        ("needs eigen_weights", lambda p: {"eigen_probe": p.probe[:, :, :1]}),
        (
            "varies 4 modes",
            lambda p: {"eigen_probe": p.probe.repeat(2, 2), "eigen_weights": np.ones((25, 2, 2))},
        ),
    ],
)
def test_unknowns_that_the_model_lacks_are_refused(ptycho, data, parameters, message, changes):
    parameters.probe = np.concatenate([parameters.probe] * 2, axis=2)
    vars(parameters).update(changes(parameters))
    with pytest.raises(InputError, match=message):
        ptycho.reconstruct(data, parameters)


def test_the_signature_of_tikes_main_branch(cupy, ptycho, bh_tike, data, parameters, monkeypatch):
    from tike.operators import Ptycho

    wanted = ptycho.reconstruct(data, parameters)

    def rpie(parameters, data, batches, streams, worker_index, *, op, epoch): ...

    monkeypatch.setattr(ptycho.solvers, "rpie", rpie)
    # There a GPU's parameters hold plain arrays, and recover_probe is a method.
    own = copy.copy(parameters)
    own.psi, own.probe, own.scan = map(cupy.asarray, (own.psi, own.probe, own.scan))
    own.exitwave_options = ptycho.ExitWaveOptions(cupy.ones((32, 32), bool))
    own.probe_options.recover_probe = lambda epoch: True
    own.algorithm_options = bh_tike.BhCgOptions()
    solver = getattr(ptycho.solvers, own.algorithm_options.name)
    with Ptycho(detector_shape=32, probe_shape=32, nz=own.psi.shape[1], n=own.psi.shape[2]) as op:
        for epoch in range(4):
            own = solver(own, data, [np.arange(25)], [], 0, op=op, epoch=epoch)
    arrays = {name: getattr(own, name).get() for name in ("psi", "probe", "scan")}
    assert_same(SimpleNamespace(algorithm_options=own.algorithm_options, **arrays), wanted)


def test_an_unknown_signature_is_refused(ptycho, bh_tike, monkeypatch):
    monkeypatch.setattr(ptycho.solvers, "rpie", lambda context, frames: None)
    with pytest.raises(InputError, match=r"\(context, frames\).*tike==0.26.0"):
        bh_tike.BhCgOptions()
    with pytest.raises(InputError, match="signature"):
        ptycho.solvers.bh_cg(None, frames=None)
