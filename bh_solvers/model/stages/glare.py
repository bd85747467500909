"""The tail of the detector's point spread: light that a scintillator and its optics scatter far."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.kernels.counts import BLOCK, block_sums, with_blocks
from bh_solvers.kernels.device import namespace
from bh_solvers.kernels.filtering import Filters
from bh_solvers.kernels.plain import TINY
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.blur import gaussians
from bh_solvers.model.sweep import Chunk

_NAME, _RESULT = "glare_roots", "glare_shares"
_WIDTHS = 4, 12  # σ in pixels. Their mixes follow most tails; what is broader still is a background.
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


class _Tails(NamedTuple):
    """filters: of the blocks' sums, one for each tail with its share. Their numbers down are the roots."""

    roots: np.ndarray
    filters: Filters
    kept: float


class Glare(Stage):
    """glare_roots: for each of the widths, the root of the share of the light that goes into that tail.

    The counts become c + Σ share (tail(c) − c), which is its own adjoint. The tails are computed on
    blocks of pixels.
    """

    place, curved, keeps_pattern = "spread", True, True
    unknowns = (Unknown(_NAME, "numbers", stiffness=True),)

    def __init__(self) -> None:
        self._each = slice(0, len(_WIDTHS))
        self._unit = gaussians(np.repeat(_WIDTHS, 2) / BLOCK)

    def around(self, point: Blocks, kernels: Any) -> _Tails:
        roots, taps = point[_NAME], self._unit.taps[:, :, [0, 0]]
        taps[:, 0] *= np.stack([roots**2, 2 * roots], 1)[..., None] / BLOCK**2
        return _Tails(roots, Filters.centred(taps, "mirror"), float(1 - roots @ roots))

    def forward(self, chunk: Chunk, at: _Tails, wave: Any) -> Any:
        blocks = block_sums(wave)
        spread = self._spread(at, blocks, blocks, None)
        return with_blocks(spread, at.kept, wave, 0.0, wave, chunk.output(wave.shape[1:], wave.dtype))

    def tangent(self, chunk: Chunk, at: _Tails, wave: Any, d_wave: Any, u: Blocks) -> Any:
        if u[_NAME] is None:
            return self.forward(chunk, at, d_wave)
        spread = self._spread(at, block_sums(wave), block_sums(d_wave), np.outer(u[_NAME], (1, 0)))
        out = chunk.output(wave.shape[1:], wave.dtype)
        return with_blocks(spread, at.kept, d_wave, -2 * float(at.roots @ u[_NAME]), wave, out)

    def adjoint(self, chunk: Chunk, at: _Tails, wave: Any, g: Any) -> Any:
        g_blocks = block_sums(g)
        if (sums := chunk.gradient(_NAME)) is not None:
            # As amplitudes, for the widest tail and from a pixel of each block.
            tail = self._add_slopes(chunk, wave, g, g_blocks, at.roots, sums)[-1] / BLOCK**2
            own = wave[..., ::BLOCK, ::BLOCK].copy()
            change = tail - own
            stiffness = BLOCK**2 * chunk.kernels.dot(change, change / (own + 0.1 * tail + TINY))
            for n, root in enumerate(at.roots.tolist()):
                sums[0, len(_WIDTHS) + n] += (root**2 + _FIRST_SHARE) * stiffness
        spread = self._spread(at, g_blocks, g_blocks, None)
        return with_blocks(spread, at.kept, g, 0.0, g, chunk.output(g.shape[1:], g.dtype))

    def second_order_term(self, chunk: Chunk, at: _Tails, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        if (sums := chunk.gradient(_NAME)) is not None:
            self._add_slopes(chunk, d_wave, g, block_sums(g), at.roots, sums)
            if u[_NAME] is not None:
                self._add_slopes(chunk, wave, g, block_sums(g), u[_NAME], sums)
        return self.tangent(chunk, at, g, 0 * g, u)

    def _spread(self, at: _Tails, blocks: Any, d_blocks: Any, moves: Any) -> Any:
        """The sum of the filters' tangents. They take the frames for the modes of one image."""
        stack, out = (1, -1, *blocks.shape[2:]), namespace(blocks).zeros(blocks.shape, blocks.dtype)
        images = blocks.reshape(stack), d_blocks.reshape(stack)
        at.filters.tangent(self._each, *images, moves, out.reshape(stack), add=True)
        return out

    def _add_slopes(
        self, chunk: Chunk, counts: Any, g: Any, g_blocks: Any, roots: np.ndarray, sums: Any
    ) -> Any:
        """Returns each tail of the blocks' sums."""
        dot, blocks = chunk.kernels.dot, block_sums(counts).swapaxes(0, 1)
        tails = chunk.kernels.xp.empty((len(_WIDTHS), *blocks.shape[1:]), blocks.dtype)
        tails, unspread = self._unit.apply(self._each, blocks, tails)[:, :, None], dot(counts, g)
        for n, root in enumerate(roots.tolist()):
            sums[0, n] += 2 * root * (dot(tails[n], g_blocks) / BLOCK**2 - unspread)
        return tails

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
