"""The unknowns in the one form of a result, out of the many that give the same frames."""

from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks


def orthogonal_modes(probe: np.ndarray) -> np.ndarray:
    """The unitary mix of the modes that makes them orthogonal, the strongest first."""
    if len(probe) == 1:
        return probe
    flat = probe.reshape(len(probe), -1).astype(np.complex128)
    mix = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1]
    mix *= np.exp(-1j * np.angle(np.diagonal(mix)))
    return (mix.conj().T @ flat).reshape(probe.shape).astype(probe.dtype)


def result_fields(point: Blocks, used: np.ndarray) -> dict[str, Any]:
    """The fields of a `Result` from a point on the host. The `used` frames get a mean flux of one."""
    fields = {"object": point["object"].copy(), "positions": point["positions"].copy()}
    probe = point["probe"].copy()
    if "weights" in point:
        weights = point["weights"] * np.where(point["weights"][:, :1] < 0, -1, 1)
        scale = float(np.sqrt(np.mean(weights[used, 0] ** 2)))
        fields["flux"], probe = (weights[:, 0] / scale) ** 2, probe * scale
        if "eigenprobes" in point:
            fields |= {"eigenprobes": point["eigenprobes"].copy(), "eigenprobe_weights": weights[:, 1:]}
    if "stray" in point:
        fields["background"] = point["stray"] ** 2
    if "eigenprobes" in point:  # They belong to the first mode, so only the others may be mixed.
        others = orthogonal_modes(probe[1:]) if len(probe) > 1 else probe[1:]
        return fields | {"probe": np.concatenate([probe[:1], others])}
    return fields | {"probe": orthogonal_modes(probe)}
