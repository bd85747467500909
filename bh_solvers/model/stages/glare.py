"""The tail of the detector's point spread: light that a scintillator and its optics scatter far."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.acquisition.binning import block_sums
from bh_solvers.kernels.device import namespace
from bh_solvers.kernels.plain import TINY
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.blur import Gaussians
from bh_solvers.model.sweep import Chunk

_NAME, _RESULT = "glare_roots", "glare_shares"
_WIDTHS = 4, 12  # σ in pixels. Their mixes follow most tails; what is broader still is a background.
_BLOCK = 4  # pixels a side, on which the tails are computed
_FIRST_SHARE, _LEAST_SHARE = 0.01, 1e-3


def stages_for(experiment: Any) -> list[Stage]:
    return [Glare()] * experiment.settings.fit_glare


EFFECTS = [
    Effect(
        name="glare",
        fault="the detector scatters some light far",
        described="a long tail of the detector's point spread",
        options={"fit_glare": True},
        cost=1.3,
        excludes={
            "far field": "--fit-glare is for the near field. In the far field, try a fitted background"
        },
        comes_with=["blur"],
    )
]


class Glare(Stage):
    """glare_roots: for each of the widths, the root of the share of the light that goes into that tail.

    The counts become c + Σ share (tail(c) − c), which is its own adjoint.
    """

    place, curved, keeps_pattern = "spread", True, True
    unknowns = (Unknown(_NAME, "numbers", stiffness=True),)

    def __init__(self) -> None:
        self._tails = [Gaussians([width / _BLOCK] * 2, wrap=False) for width in _WIDTHS]

    def around(self, point: Blocks, kernels: Any) -> np.ndarray:
        return point[_NAME]

    def forward(self, chunk: Chunk, at: np.ndarray, wave: Any) -> Any:
        return self._scattered(wave, at**2, 1.0)

    def tangent(self, chunk: Chunk, at: np.ndarray, wave: Any, d_wave: Any, u: Blocks) -> Any:
        change = self.forward(chunk, at, d_wave)
        if u[_NAME] is not None:
            change += self._scattered(wave, 2 * at * u[_NAME], 0.0)
        return change

    def adjoint(self, chunk: Chunk, at: np.ndarray, wave: Any, g: Any) -> Any:
        if (sums := chunk.gradient(_NAME)) is not None:
            self._add_slopes(chunk, wave, g, 2 * at, sums)
            # As amplitudes, for the widest tail and from a pixel of each block.
            own = wave[..., ::_BLOCK, ::_BLOCK]
            tail = self._tails[-1](_block_sums(wave) / _BLOCK**2)
            stiffness = _BLOCK**2 * ((tail - own) ** 2 / (own + 0.1 * tail + TINY)).sum(dtype=np.float64)
            for n, root in enumerate(at.tolist()):
                sums[0, len(at) + n] += (root**2 + _FIRST_SHARE) * stiffness
        return self.forward(chunk, at, g)

    def second_order_term(
        self, chunk: Chunk, at: np.ndarray, wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        step = 0 * at if u[_NAME] is None else u[_NAME]
        if (sums := chunk.gradient(_NAME)) is not None:
            self._add_slopes(chunk, d_wave, g, 2 * at, sums)
            self._add_slopes(chunk, wave, g, 2 * step, sums)
        return self._scattered(g, 2 * at * step, 0.0)

    def _scattered(self, counts: Any, shares: np.ndarray, kept: float) -> Any:
        """kept · counts + Σ share (tail(counts) − counts)."""
        blocks, xp = _block_sums(counts), namespace(counts)
        spread = sum(
            share / _BLOCK**2 * tail(blocks) for share, tail in zip(shares.tolist(), self._tails, strict=True)
        )
        lines, out = (
            xp.repeat(spread, _BLOCK, -1)[..., : counts.shape[-1]],
            counts * float(kept - shares.sum()),
        )
        for row in range(_BLOCK):
            part = out[..., row::_BLOCK, :]
            part += lines[..., : part.shape[-2], :]
        return out

    def _add_slopes(self, chunk: Chunk, counts: Any, g: Any, factors: np.ndarray, sums: Any) -> None:
        dot, blocks, g_blocks = chunk.kernels.dot, _block_sums(counts), _block_sums(g)
        unspread = dot(counts, g)
        for n, (tail, factor) in enumerate(zip(self._tails, factors.tolist(), strict=True)):
            sums[0, n] += factor * (dot(tail(blocks), g_blocks) / _BLOCK**2 - unspread)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        return {_NAME: point.get(_NAME, np.full(len(_WIDTHS), _FIRST_SHARE**0.5))}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        return {_NAME: 1 / (lighting.stiffness[_NAME] + lighting.frames * lighting.residual + 1e-30)}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {_RESULT: point[_NAME] ** 2}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        return {_NAME: np.sqrt(datasets[_RESULT])} if _RESULT in datasets else {}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        share = float(datasets[_RESULT].sum())
        return [f"The blur has a tail with {share:.1%} of the light."] * (share > _LEAST_SHARE)

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=2)


def _block_sums(images: Any) -> Any:
    """The last blocks may be smaller."""
    if images.shape[-1] % _BLOCK or images.shape[-2] % _BLOCK:
        rims = [(0, 0)] * (images.ndim - 2) + [(0, -n % _BLOCK) for n in images.shape[-2:]]
        images = namespace(images).pad(images, rims)
    return block_sums(images, _BLOCK)
