"""BH-CG inside Pty-Chi, on a simulated far-field scan whose positions are off. See docs/pty-chi.md."""

import bh_ptychi
import numpy as np
from ptychi.api.task import PtychographyTask

from bh_solvers.simulation.accuracy import position_error
from bh_solvers.simulation.scans import simulate

scan, truth = simulate(32, far_field=True, frames=49, position_error=1.0)
positions = scan.positions - scan.positions.mean(0)  # Pty-Chi counts from the object's centre.

options = bh_ptychi.BhCgOptions()  # The one line that differs from a run with ptychi.api.LSQMLOptions().
options.reconstructor_options.num_epochs = 30
options.probe_position_options.optimizable = True

task = PtychographyTask(
    options,
    diffraction_data=scan.frames,
    object_data=np.ones((1, *truth.object.shape), np.complex64),
    probe_data=truth.probe[None],
    probe_position_y_px=positions[:, 0],
    probe_position_x_px=positions[:, 1],
)
task.run()

loss = task.reconstructor.loss_tracker.table["loss"]
before = position_error(positions, truth.positions)
after = position_error(task.get_data_to_cpu("probe_positions", as_numpy=True), truth.positions)
print(f"loss {loss.iloc[0]:.3g} -> {loss.iloc[-1]:.3g}; positions off by {before:.2f} -> {after:.2f} px rms")
