"""The sample at whole pixels. That is enough for an outline, and spares a CPU the shifts."""

from typing import Any

import numpy as np

from bh_solvers.kernels import cpu
from bh_solvers.kernels.cpu import whole_pixels
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.exit_waves import ExitWaves
from bh_solvers.model.stages.sample import Sample
from bh_solvers.operators import SincShifter


class SampleAtWholePixels(Sample):
    """For one probe in all frames, and positions that are whole numbers and stay."""

    def around(self, point: Blocks, kernels: Any) -> ExitWaves:
        if kernels is cpu and type(self.shifter) is SincShifter:
            return _Unshifted(kernels, self.shifter, point[self.name], point["positions"].astype(np.int64))
        return super().around(point, kernels)


class _Unshifted(ExitWaves):
    def forward(self, frames: slice, probes: Any, out: Any) -> None:
        whole_pixels.exit_waves(self.obj, probes, self.positions[frames], out)

    def adjoint(self, frames: slice, probes: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any) -> None:
        assert sums is None
        whole_pixels.exit_adjoint(self.obj, probes, self.positions[frames], waves, g_obj, g_probes)
