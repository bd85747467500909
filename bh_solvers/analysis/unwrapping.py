"""Phase unwrapping."""

import numpy as np


def unwrapped(phase: np.ndarray, lit: np.ndarray | None = None) -> np.ndarray:
    """The phase with whole turns added, so that it has no jumps between neighbours that are both lit."""
    if lit is None:
        return _along_reliable_paths(phase)
    middle = np.angle(np.exp(1j * phase[lit]).sum())
    centred = (phase - middle + np.pi) % (2 * np.pi) - np.pi
    links = lit[1:] & lit[:-1], lit[:, 1:] & lit[:, :-1]
    if not any((abs(np.diff(centred, axis=axis)[links[axis]]) > np.pi).any() for axis in (0, 1)):
        return middle + centred
    return np.where(lit, _along_reliable_paths(np.ma.masked_array(phase, ~lit)), phase)


def _along_reliable_paths(phase: np.ndarray) -> np.ndarray:
    from skimage.restoration import unwrap_phase  # slow to import

    if min(phase.shape) == 1:
        return np.unwrap(np.ma.getdata(phase).ravel()).reshape(phase.shape)
    return np.ma.getdata(unwrap_phase(phase, rng=0))
