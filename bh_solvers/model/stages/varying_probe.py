"""The stage to each frame's probe: w_k0 · probe, plus Σ w_kn · eigenprobe_n in the first mode.

It is bilinear in the weights and the images, so two functions give all its derivatives.
Weights are on the device here, in the images' real type.
"""

from typing import Any

from bh_solvers.model.blocks import Blocks


def _floats(array: Any) -> Any:
    """Real and imaginary parts side by side: real arithmetic is quicker."""
    return array.view(array.real.dtype)


def mix(weights: Any, images: Blocks) -> Any:
    """(frames, modes, h, w) from the `probe` and `eigenprobes` of `images`."""
    probes = weights[:, 0, None, None, None] * _floats(images["probe"])
    for n, eigenprobe in enumerate(images.get("eigenprobes", ())):
        probes[:, 0] += weights[:, 1 + n, None, None] * _floats(eigenprobe)
    return probes.view(images["probe"].dtype)


def mix_adjoint(
    xp: Any, weights: Any, images: Blocks, g_probes: Any, g_images: Blocks, g_weights: Any
) -> None:
    """Add the adjoints of `mix` in each of its two arguments."""
    each = _floats(g_probes)
    _floats(g_images["probe"])[...] += xp.einsum("k,kmyx->myx", weights[:, 0], each)
    g_weights[:, 0] += xp.einsum("kmyx,myx->kmy", each, _floats(images["probe"])).sum((1, 2), dtype="float64")
    if "eigenprobes" in images:
        _floats(g_images["eigenprobes"])[...] += xp.einsum("kn,kyx->nyx", weights[:, 1:], each[:, 0])
        rows = xp.einsum("kyx,nyx->kny", each[:, 0], _floats(images["eigenprobes"]))
        g_weights[:, 1:] += rows.sum(2, dtype="float64")
