"""What happens between two epochs: the host's constraints, its plans, and a user's edits."""

import numpy as np
import pytest
import torch

from bh_solvers.simulation.scans import simulate
from tests.adapters.ptychi.host import change, data_of, host_residual, losses, make_task

UNCONSTRAINED = {
    "object_options.remove_object_probe_ambiguity.enabled": False,
    "probe_options.orthogonalize_incoherent_modes.enabled": False,
}
AS_GIVEN = {"reconstructor_options.rescale_probe_intensity_in_first_epoch": False}


@pytest.fixture(scope="module")
def made():
    return simulate(32, far_field=True, frames=25, modes=2)


def afresh(task, made):
    """A new task from where this one stands."""
    arrays = {"object_data": data_of(task, "object").copy(), "probe_data": data_of(task, "probe").copy()}
    return make_task(*made, UNCONSTRAINED | AS_GIVEN, **arrays)


def test_the_direction_survives_between_runs(made):
    whole, parts = (make_task(*made, UNCONSTRAINED) for _ in range(2))
    whole.run(8)
    parts.run(4)
    restarted = afresh(parts, made)
    parts.run(4)
    restarted.run(4)
    assert losses(parts) == pytest.approx(losses(whole), rel=1e-5)
    assert losses(restarted)[-1] > 1.05 * losses(whole)[-1]


def test_the_hosts_default_constraints_cost_no_progress(made):
    free, default = make_task(*made, UNCONSTRAINED), make_task(*made)
    free.run(13)
    default.run(13)
    assert losses(default) == pytest.approx(losses(free), rel=1e-4)
    assert not np.allclose(data_of(default, "object"), data_of(free, "object"), atol=1e-3)
    assert host_residual(default)[0] == pytest.approx(host_residual(free)[0], rel=1e-3)


@pytest.mark.parametrize(
    "name, edit",
    [
        ("object", lambda x: x.abs() ** 0.5 * x.sgn()),
        ("object", lambda x: 1.1 * x),
        ("probe", lambda x: x.roll(1, -1)),
        ("probe", lambda x: x * torch.tensor([1, 0.5])[:, None, None]),
    ],
)
def test_an_edit_restarts_from_the_hosts_values(made, name, edit):
    task = make_task(*made, UNCONSTRAINED)
    task.run(3)
    change(task, name, edit)
    fresh = afresh(task, made)
    task.run(3)
    fresh.run(3)
    assert losses(task)[3:] == pytest.approx(losses(fresh), rel=1e-4)


def test_moved_positions_are_taken_up(made):
    task = make_task(*made)
    task.run(2)
    change(task, "probe_positions", lambda x: x + 0.3 * torch.arange(len(x))[:, None].cos())
    residual, _ = host_residual(task)
    task.run(1)
    assert losses(task)[-1] == pytest.approx(residual / task.dataset.patterns.numel(), rel=1e-3)


def test_a_constraint_of_the_host_holds(made):
    limits = "object_options.hard_limits_magnitude_phase."
    task = make_task(
        *made, {limits + "enabled": True, limits + "abs_lim": [0, 2], limits + "phase_lim": [-0.05, 0.05]}
    )
    task.run(4)
    assert np.abs(np.angle(data_of(task, "object"))).max() == pytest.approx(0.05, abs=1e-4)
    assert losses(task)[-1] < losses(task)[0]


@pytest.mark.parametrize(
    "part, name", [("object", "object"), ("probe", "probe"), ("probe_position", "probe_positions")]
)
def test_a_parameter_moves_only_within_its_plan(made, part, name):
    plan = f"{part}_options.optimization_plan."
    settings = {f"{part}_options.optimizable": True, plan + "start": 2, plan + "stop": 3}
    task = make_task(*made, UNCONSTRAINED | AS_GIVEN | settings)
    moved = []
    for _ in range(4):
        before = data_of(task, name).copy()
        task.run(1)
        moved.append(not np.array_equal(before, data_of(task, name)))
    assert moved == [False, False, True, False]


def test_a_fixed_probe_keeps_its_bits_and_an_epoch_may_refine_nothing(made):
    settings = {"probe_options.optimizable": False, "object_options.optimization_plan.start": 1}
    task = make_task(*made, UNCONSTRAINED | settings)
    probe = data_of(task, "probe").copy()
    task.run(4)
    assert np.array_equal(data_of(task, "probe"), probe)
    assert losses(task)[0] == losses(task)[1] > 2 * losses(task)[3]


def test_positions_do_not_leave_the_object():
    scan, truth = simulate(32, far_field=True, frames=25)
    # The object ends at the first frame's nominal corner, which is a pixel short of its true one.
    frame = truth.positions[:, 1].argmax()
    scan.positions[frame, 1] = np.floor(scan.positions[frame, 1]) - 1
    width = int(scan.positions[:, 1].max()) + 32
    settings = {"probe_position_options.optimizable": True}
    task = make_task(scan, truth, settings, object_data=truth.object[None, :, :width])
    task.run(8)
    furthest = data_of(task, "probe_positions")[:, 1].max() - 15.5
    assert furthest == pytest.approx(scan.positions[:, 1].max(), abs=1e-4)
