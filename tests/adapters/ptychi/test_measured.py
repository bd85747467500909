"""The measured P25 scan. `python -m benchmarks p25` runs both programs for all 40 epochs."""

import bh_ptychi
import numpy as np
from ptychi import api
from ptychi.api.task import PtychographyTask

from tests.adapters.ptychi.host import configured, host_misfit


def misfit_after(reference, options, epochs):
    model, (obj, probe, positions), fresnel, _ = reference("measured").load(margin=0)
    scale = np.sqrt(np.mean(model.d**2))  # The host's BH has its default scalings for frames of mean one.
    settings = {
        "data_options.fft_shift": False,
        "data_options.wavelength_m": 1e-10,
        "data_options.free_space_propagation_distance_m": fresnel * 2e-7**2 / 1e-10,
        "object_options.pixel_size_m": 2e-7,
        "object_options.determine_position_origin_coords_by": api.ObjectPosOriginCoordsMethods.POSITIONS,
        "probe_position_options.optimizable": True,
        "reconstructor_options.default_device": api.Devices.CPU,
        "reconstructor_options.batch_size": len(positions),
        "reconstructor_options.forward_model_options.pad_for_shift": 4,
    }
    task = PtychographyTask(
        configured(options, settings),
        diffraction_data=(model.d / scale) ** 2,
        valid_pixel_mask=model.w > 0,
        object_data=obj[None],
        probe_data=probe[None, None] / scale,
        probe_position_y_px=positions[:, 0],
        probe_position_x_px=positions[:, 1],
    )
    task.run(epochs)
    return host_misfit(task)


def test_we_beat_the_hosts_own_bh_cg_from_the_same_start(reference):
    theirs = misfit_after(reference, configured(api.BHOptions(), {"reconstructor_options.method": "CG"}), 12)
    assert misfit_after(reference, bh_ptychi.BhCgOptions(), 12) < 0.9 * theirs < 0.01
