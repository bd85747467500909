"""BH-CG and BH-QN as algorithms of Tike. See docs/tike.md.

parameters.algorithm_options = bh_tike.BhCgOptions(num_iter=30)
result = tike.ptycho.reconstruct(data, parameters)
"""

try:
    import tike.ptycho  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"bh_tike needs Tike 0.26 and CuPy, but there is no module {error.name!r}", name=error.name
    ) from error

from bh_tike.fresnel import near_field
from bh_tike.hook import register
from bh_tike.options import BhCgOptions, BhQnOptions

__all__ = ["BhCgOptions", "BhQnOptions", "near_field"]

register()
