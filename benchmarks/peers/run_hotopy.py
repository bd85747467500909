"""HoToPy's phase retrieval, in its own environment: python run_hotopy.py HOLOGRAMS.npz PHASES.npz"""

import sys
import time

import numpy as np
import torch
from hotopy import holo

METHODS = "Tikhonov", "CTF"


def main(source: str, target: str) -> None:
    torch.set_num_threads(1)
    given, found = dict(np.load(source)), {}
    holograms, options = given["holograms"], {"betadelta": 1 / float(given["delta_beta"]), "device": "cpu"}
    for name in METHODS:
        began = time.process_time()
        solve = getattr(holo, name)(
            holograms.shape[2:], given["fresnel_numbers"], alpha=(1e-5, 1e-1), **options
        )
        found[name] = np.array([np.asarray(solve(planes)) for planes in holograms])
        found[f"{name} seconds"] = np.array(time.process_time() - began)
    np.savez(target, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
