"""Newton's step along a direction that couples blocks, as a term of the preconditioner."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks

Scale = Callable[[Blocks], Blocks]


def with_valleys(scale: Scale, here: Any, valleys: Sequence[Sequence[Blocks]]) -> Scale:
    """scale + Σ 2 v ⟨v, ·⟩ / H(v, v). Each v costs a sweep for its curvature.

    valleys: for each stage its own, on like scales. Their steepest mix is that stage's v.
    """
    algebra, free, found = here.model.algebra, here.gradient(), []
    for directions in filter(None, valleys):
        v: Blocks = {}
        for direction in directions:
            v = algebra.combine(
                1.0, v, algebra.dot(direction, free), {n: direction[n] for n in direction.keys() & free}
            )
        size = algebra.dot(v, free) ** 0.5
        v = {name: block / size for name, block in v.items()} if size > 0 else {}
        if v and (curvature := here.hessian(v, v)) > 0:
            found.append((v, curvature))

    def apply(gradient: Blocks) -> Blocks:
        scaled = scale(gradient)
        for v, curvature in found:
            if v.keys() <= gradient.keys():
                scaled = algebra.combine(1.0, scaled, 2 * algebra.dot(v, gradient) / curvature, v)
        return scaled

    return apply if found else scale


def times_quadratic(kernels: Any, image: Any, forms: Sequence[np.ndarray]) -> list[Any]:
    """The image with its spectrum times fᵀ form f, for each (2, 2) form; f is in cycles per pixel."""
    xp, spectrum = kernels.xp, kernels.fft.fft2(image)
    down, across = (xp.asarray(np.fft.fftfreq(n).astype(image.real.dtype)) for n in image.shape[-2:])
    down, found = down[:, None], []
    for (a, b), (c, d) in (form.tolist() for form in forms):
        factor = a * down**2 + (b + c) * down * across + d * across**2
        found.append(kernels.fft.ifft2(spectrum * factor).astype(image.dtype))
    return found
