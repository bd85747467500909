"""The files that a result becomes."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from bh_solvers.io.outputs.result_file import save_result
from bh_solvers.ptycho.result import Result


@dataclass(frozen=True)
class Outputs:
    result: Path
    _: KW_ONLY
    picture: bool = True
    tiff: bool = False

    @property
    def paths(self) -> list[Path]:
        tiffs = [self._beside("_phase.tif"), self._beside("_amplitude.tif")]
        return [self.result] + [self._beside(".png")] * self.picture + tiffs * self.tiff

    def write(self, result: Result, title: str) -> None:
        """The result file comes first. What only the others need is imported here, after the run."""
        save_result(result, self.result)
        if not (self.picture or self.tiff):
            return
        from bh_solvers.analysis.phase import full_phase, view_of

        view = view_of(result)
        if self.tiff:
            from bh_solvers.io.outputs.tiff_export import save_tiff

            save_tiff(full_phase(result, view), result.pixel_size_m, self._beside("_phase.tif"))
            save_tiff(np.abs(result.object), result.pixel_size_m, self._beside("_amplitude.tif"))
        if self.picture:
            from bh_solvers.report.result_picture import draw_result

            draw_result(result, view, self._beside(".png"), title)

    def _beside(self, ending: str) -> Path:
        """run_3.65mm has no suffix to drop, or it would share its picture with run_3.70mm."""
        known = self.result.suffix.lower() in (".h5", ".hdf5", ".hdf", ".nxs", ".cxi")
        return self.result.parent / ((self.result.stem if known else self.result.name) + ending)
