"""Between the sample's plane and the detector's, on a block's own grid."""

from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.operators import FresnelPropagator
from bh_solvers.operators.propagation import fast_length

IMAGES = ("object", "probe")


class Planes:
    """The map D of object and probe. Other blocks stay as they are. On the detector, D probe is exact."""

    def __init__(self, point: Blocks, detector: tuple[int, ...], fresnel: float, kernels: Any) -> None:
        obj, window = (point[name].shape[-2:] for name in IMAGES)
        rows, columns = (
            fast_length(max(m, int(np.ceil((m + n + abs(fresnel)) / 2))))
            for m, n in zip(window, detector, strict=True)
        )
        self._kernels, self.detector = kernels, detector
        self._propagators = {
            "object": FresnelPropagator(
                obj, obj, fresnel, lengths=(fast_length(obj[0]), fast_length(obj[1]))
            ),
            "probe": FresnelPropagator(window, window, fresnel, lengths=(rows, columns)),
        }

    def forward(self, blocks: Blocks) -> Blocks:
        return {name: self._apply(name, block, adjoint=False) for name, block in blocks.items()}

    def adjoint(self, blocks: Blocks) -> Blocks:
        return {name: self._apply(name, block, adjoint=True) for name, block in blocks.items()}

    def _apply(self, name: str, block: Any, *, adjoint: bool) -> Any:
        if name not in IMAGES:
            return block
        propagator, stack = self._propagators[name], block.reshape(-1, *block.shape[-2:])
        out = self._kernels.empty(stack.shape, stack.dtype)
        (propagator.adjoint if adjoint else propagator.forward)(stack, out)
        return out.reshape(block.shape)
