"""Pty-Chi tasks from simulated scans, and what to measure on them."""

import bh_ptychi
import numpy as np
import torch
from ptychi import api
from ptychi.api.task import PtychographyTask

from bh_solvers.analysis.matching import match

torch.set_num_threads(1)


def make_task(scan, truth, settings=None, kind=bh_ptychi.BhCgOptions, **arrays):
    """A task of a simulated scan, a blank object and the true probe. `settings` maps dotted names to values.

    Near-field frames get a masked rim. Positions count from the object's first pixel.
    """
    shape = np.array(truth.probe.shape[1:])
    rim = [(n, n) for n in (shape - truth.detector_shape) // 2]
    centres = scan.positions + (shape - 1) / 2
    defaults = {
        "data_options.fft_shift": scan.far_field,
        "data_options.wavelength_m": scan.wavelength_m,
        "data_options.free_space_propagation_distance_m": np.inf if scan.far_field else scan.distance_m,
        "object_options.pixel_size_m": scan.pixel_size_m,
        "object_options.determine_position_origin_coords_by": api.ObjectPosOriginCoordsMethods.SPECIFIED,
        "object_options.position_origin_coords": [0, 0],
        "reconstructor_options.default_device": api.Devices.CPU,
        "reconstructor_options.forward_model_options.pad_for_shift": 4,
    }
    data = {
        "diffraction_data": np.pad(scan.frames, [(0, 0), *rim]),
        "valid_pixel_mask": np.pad(np.ones(truth.detector_shape, bool), rim),
        "object_data": np.ones((1, *truth.object.shape), np.complex64),
        "probe_data": truth.probe[None] / (np.sqrt(shape.prod()) if scan.far_field else 1),
        "probe_position_y_px": centres[:, 0],
        "probe_position_x_px": centres[:, 1],
    }
    return PtychographyTask(configured(kind(), defaults | (settings or {})), **data | arrays)


def change(task, name, function):
    """Edit a parameter between two runs, as a user would."""
    with torch.no_grad():
        getattr(task, name).set_data(function(task.get_data(name)))


def configured(options, settings):
    for path, value in settings.items():
        *parents, name = path.split(".")
        owner = options
        for parent in parents:
            owner = getattr(owner, parent)
        setattr(owner, name, value)
    return options


def data_of(task, name):
    return task.get_data_to_cpu(name, as_numpy=True)


def losses(task):
    return task.reconstructor.loss_tracker.table["loss"].to_numpy(float)


def predicted(task):
    with torch.no_grad():
        return task.reconstructor.forward_model.forward(torch.arange(len(task.dataset)))


def host_residual(task):
    """Σ w (|model| − √I)² and Σ w I, by Pty-Chi's own forward model from the parameters that it holds."""
    frames, good = task.dataset.patterns, task.dataset.valid_pixel_mask
    model = predicted(task)
    return float((model.sqrt() - frames.sqrt())[:, good].square().sum()), float(frames[:, good].sum())


def host_misfit(task):
    residual, counts = host_residual(task)
    return residual / counts


def phase_error(task, truth):
    centres = truth.positions + (np.array(truth.probe.shape[1:]) - 1) / 2
    corner = (data_of(task, "probe_positions") - centres).mean(0) + [axis.start for axis in truth.region]
    true = truth.object[truth.region]
    return float(np.std(np.angle(match(data_of(task, "object")[0], corner, true) * true.conj())))
