"""Scenes drawn at random from what users bring, so that there is no single one to tune to.

    beamline.make(**drawn.scan(seed))
    specimens.write(folder, **drawn.rotation(seed))

Judge a method or a constant by the geometric mean and the worst error over seeds that you have not used
before.
"""

import numpy as np

from tests.reference import gallery
from tests.reference.beamline import USUAL
from tests.reference.scene import star


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _faults(rng):
    """Each is absent from a quarter of the instruments, and up to 1.5 times the usual in the others."""
    return {name: amount * rng.uniform(0.3, 1.5) * (rng.random() < 0.75) for name, amount in USUAL.items()}


def scan(seed):
    rng = np.random.default_rng(seed)
    samples = (
        (star, 1.0),
        (gallery.cells, 4.0),
        (gallery.code, 1.0),
        (gallery.grating, 0.6),
        (gallery.texture, 0.6),
    )
    sample, strength = samples[rng.integers(len(samples))]
    return {
        "seed": seed,
        "n": int(rng.choice([96, 128, 160, 192])),
        "sample": sample,
        "strength": strength * _between(rng, 0.5, 2),
        "distance": _between(rng, 0.5, 3),
        "photons": _between(rng, 2e3, 1e5),
        "side": int(rng.integers(4, 7)),
        "reach": _between(rng, 0.06, 0.2),
    } | _faults(rng)


def rotation(seed):
    rng = np.random.default_rng(seed)
    return {
        "seed": seed,
        "planes": int(rng.choice([0, 0, 2, 3, 4, 4])),
        "radius": rng.uniform(0.22, 0.33),
        "axis": rng.uniform(-4, 4),
        "distance": _between(rng, 0.6, 1.6),
        "strength": _between(rng, 0.4, 1.5),
        "delta_beta": _between(rng, 20, 500),
        "photons": _between(rng, 500, 3e4),
        "loose": bool(rng.integers(2)),
        "faults": _faults(rng),
    }
