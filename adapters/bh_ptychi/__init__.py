"""BH-CG and BH-QN as reconstructors of Pty-Chi 2.2. See docs/pty-chi.md.

options = bh_ptychi.BhCgOptions()
task = ptychi.api.task.PtychographyTask(options, diffraction_data=..., ...)
task.run()
"""

from bh_ptychi.options import BhCgOptions, BhQnOptions
from bh_ptychi.reconstructor import register

__all__ = ["BhCgOptions", "BhQnOptions"]

register()
