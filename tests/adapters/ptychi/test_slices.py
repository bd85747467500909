"""Pty-Chi's multislice object."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.adapters.ptychi.host import data_of, host_residual, losses, make_task
from tests.two_layers import SIDE, SPACING_M, layers

TRUTH = layers((0.2, 0.5))


def task_of(spacings, settings=None):
    like = SimpleNamespace(probe=TRUTH.probe[None], object=np.empty((70, 70)), detector_shape=(SIDE, SIDE))
    settings = {"object_options.slice_spacings_m": spacings or None} | (settings or {})
    return make_task(
        TRUTH.scan, like, settings, object_data=np.ones((len(spacings) + 1, 70, 70), np.complex64)
    )


def test_two_slices_explain_what_one_cannot():
    thin, thick = task_of([]), task_of([SPACING_M])
    for task in (thin, thick):
        task.run(30)
    errors = [TRUTH.phase_error(data_of(t, "object").prod(0), TRUTH.scan.positions) for t in (thin, thick)]
    assert host_residual(thick)[0] < host_residual(thin)[0] / 10 and errors[1] < errors[0] / 3


def test_unequal_gaps_give_the_hosts_own_loss_and_its_rescaling_keeps_the_search():
    every_epoch = {"object_options.remove_object_probe_ambiguity.optimization_plan.stride": 1}
    task = task_of([SPACING_M / 4, SPACING_M], every_epoch)
    task.run(2)
    model, wanted = task.reconstructor.descent.model, host_residual(task)[0] / TRUTH.scan.frames.size
    task.run(1)
    assert losses(task)[-1] == pytest.approx(wanted, rel=1e-3)
    assert task.reconstructor.descent.model is model


def test_every_slice_waits_for_the_objects_plan():
    task = task_of(
        [SPACING_M],
        {"object_options.optimizable": False, "object_options.remove_object_probe_ambiguity.enabled": False},
    )
    task.run(1)
    assert (data_of(task, "object") == 1).all()
