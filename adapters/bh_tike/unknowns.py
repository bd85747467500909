"""Tike's arrays on one GPU, to and from our blocks."""

from typing import Any

import cupy
import numpy as np

from bh_solvers import InputError
from bh_solvers.hosting import Communicator, slice_name
from bh_tike.operators import position_bounds

Blocks = dict[str, Any]
"""A point or a direction of the model."""
NAMES = ("psi", "probe", "scan", "eigen_probe", "eigen_weights")
Arrays = dict[str, Any]
"""Those of `NAMES` that are not None."""

_EIGENPROBE_SIZE = 0.03  # at least, relative to the probe
_MIXING_ERROR = 2e-5  # Tike finds its orthogonal modes in single precision.


def raise_together(comm: Communicator, fault: str | None) -> None:
    """A fault in one GPU's share stops every rank, so that none waits for another."""
    for message in filter(None, comm.gather(fault)):
        raise InputError(message)


def _fault(arrays: Arrays, positions: np.ndarray, weights: np.ndarray | None) -> str | None:
    psi, probe, eigenprobes = arrays["psi"], arrays["probe"], arrays.get("eigen_probe")
    lowest, highest = position_bounds(psi.shape[1:], probe.shape[-1])
    if not ((positions >= lowest) & (positions <= highest)).all():
        return (
            f"scan spans {positions.min(0)} to {positions.max(0)}, which leaves psi: give psi a wider margin"
        )
    if weights is None:
        return None if eigenprobes is None else "eigen_probe needs eigen_weights"
    wanted = (len(positions), 1 if eigenprobes is None else 1 + eigenprobes.shape[-4], probe.shape[-3])
    if weights.shape != wanted:
        return f"eigen_weights must have the shape (positions, {wanted[1]}, {wanted[2]}), not {weights.shape}"
    if eigenprobes is not None and eigenprobes.shape[-3] > probe.shape[-3]:
        return f"eigen_probe varies {eigenprobes.shape[-3]} modes, but the probe has {probe.shape[-3]}"
    return None


def beam_shape(arrays: Arrays) -> tuple[int, int, int]:
    """The modes, the eigenprobes of each mode that has any, and how many modes do."""
    count, varying = arrays["eigen_probe"].shape[-4:-2] if "eigen_probe" in arrays else (0, 0)
    return arrays["probe"].shape[-3], count, varying


def to_blocks(arrays: Arrays, gain: float, comm: Communicator) -> Blocks:
    """Copies, with the propagator's gain moved into the probes. Every rank must call it."""
    positions = cupy.asnumpy(arrays["scan"]).astype(np.float64)
    weights = cupy.asnumpy(arrays["eigen_weights"]) if "eigen_weights" in arrays else None
    raise_together(comm, _fault(arrays, positions, weights))

    def images(array: Any, factor: float) -> Any:
        return cupy.ascontiguousarray(factor * array.reshape(-1, *array.shape[-2:]), np.complex64)

    point = {slice_name(n): image for n, image in enumerate(images(arrays["psi"], 1))}
    point |= {"probe": images(arrays["probe"], gain), "positions": positions}
    modes, _, varying = beam_shape(arrays)
    if weights is not None:
        columns = [weights[:, 0], weights[:, 1:, :varying].reshape(len(weights), -1)]
        point["weights"] = np.column_stack(columns).astype(np.float64)
    if "eigen_probe" in arrays:
        # Tike keeps the size in the weights. The preconditioner expects it in the eigenprobes.
        eigenprobes = images(arrays["eigen_probe"], gain)
        squares = comm.sum(np.append((point["weights"][:, modes:] ** 2).sum(0), len(positions)))
        least = _EIGENPROBE_SIZE * np.resize(_sizes(point["probe"])[:varying], len(eigenprobes))
        factors = np.maximum(np.sqrt(squares[:-1] / squares[-1]), least / _sizes(eigenprobes))
        point["eigenprobes"] = _scaled(eigenprobes, factors)
        point["weights"][:, modes:] /= factors
    _require_replicas(point, len(arrays["psi"]), comm)
    return point


def _require_replicas(point: Blocks, slices: int, comm: Communicator) -> None:
    """Ranks that start from different images would add up gradients that belong to none of them."""
    names = {slice_name(n): "psi" for n in range(slices)} | {"probe": "probe", "eigenprobes": "eigen_probe"}
    for block in filter(point.__contains__, names if comm.size > 1 else ()):
        first, *others = comm.gather(cupy.asnumpy(point[block].sum(-1)))
        slack = 1e-5 * abs(first).max()
        if any(other.shape != first.shape or abs(other - first).max() > slack for other in others):
            raise InputError(f"every rank must hold the same {names[block]}, but they differ")


def to_tike(point: Blocks, gain: float, like: Arrays) -> Arrays:
    """The inverse of `to_blocks`, in the shapes of `like`. A thin `psi` is a view of the point's object."""
    slices = [point[slice_name(n)] for n in range(len(like["psi"]))]
    arrays = {"psi": cupy.stack(slices) if len(slices) > 1 else slices[0], "probe": point["probe"] / gain}
    arrays["scan"] = cupy.asarray(point["positions"].astype(np.float32))
    if "weights" in point:
        weights = np.zeros(like["eigen_weights"].shape, np.float32)
        modes, count, varying = beam_shape(like)
        weights[:, 0] = point["weights"][:, :modes]
        if "eigenprobes" in point:
            # Tike normalises them after each epoch. Done here, that changes nothing and the search goes on.
            sizes = _sizes(point["eigenprobes"])
            arrays["eigen_probe"] = _scaled(point["eigenprobes"], 1 / sizes)
            weights[:, 1:, :varying] = (point["weights"][:, modes:] * sizes / gain).reshape(
                -1, count, varying
            )
        arrays["eigen_weights"] = cupy.asarray(weights)
    return {name: array.reshape(like[name].shape) for name, array in arrays.items()}


def _sizes(images: Any) -> np.ndarray:
    """Each image's root mean square, on the host."""
    return np.maximum(np.sqrt(cupy.asnumpy((abs(images) ** 2).mean((1, 2))), dtype=np.float64), 1e-20)


def _scaled(images: Any, factors: np.ndarray) -> Any:
    return images * cupy.asarray(factors.astype(np.float32))[:, None, None]


def mixing(found: Any, handed: Any) -> Any:
    """The unitary matrix that makes these modes of the handed ones, or None. It changes no modelled frame."""
    after, before = (probe.reshape(probe.shape[-3], -1) for probe in (found, handed))
    overlaps = cupy.asnumpy(after.astype(np.complex128) @ before.conj().T)
    if not np.isfinite(overlaps).all():
        return None
    left, _, right = np.linalg.svd(overlaps)  # Procrustes
    matrix = cupy.asarray((left @ right).astype(np.complex64))
    return None if differs(after, mixed(matrix, before), _MIXING_ERROR) else matrix


def mixed(matrix: Any, modes: Any) -> Any:
    return (matrix @ modes.reshape(len(modes), -1)).reshape(modes.shape)


def differs(found: Any, handed: Any, tolerance: float) -> Any:
    """Whether an array has changed by more than this share of its largest value. A scalar on the card."""
    if not tolerance:
        return (found != handed).any()
    return ~(abs(found - handed).max() <= tolerance * abs(handed).max())
