"""One small reconstruction in a process of its own: run_once.py OUTPUT GPUS [FOLDER OF ANOTHER STAND-IN]."""

import importlib
import sys

import numpy as np

from bh_solvers.simulation.scans import simulate
from tests import cupy_standin
from tests.adapters.tike.host import costs, far_field_data, make_parameters


def reconstruct(gpus=1, rank=0, ranks=1):
    import bh_tike
    import tike.ptycho

    scan, truth = simulate(32, far_field=True, frames=25, position_error=0.5, modes=2)
    parameters = make_parameters(tike.ptycho, scan, truth, bh_tike.BhCgOptions(num_iter=5))
    parameters.scan = parameters.scan[rank::ranks]
    parameters.position_options = tike.ptycho.PositionOptions(parameters.scan)
    result = tike.ptycho.reconstruct(far_field_data(scan)[rank::ranks], parameters, gpus, use_mpi=ranks > 1)
    return {"psi": result.psi, "probe": result.probe, "scan": result.scan, "costs": costs(result)}


if __name__ == "__main__":
    output, gpus, *other = sys.argv[1:]
    if other:
        sys.path.append(other[0])
        importlib.import_module("cupy_standin").install(devices=int(gpus))
    else:
        cupy_standin.install()
    from mpi4py.MPI import COMM_WORLD as world

    np.savez(f"{output}{world.rank}", **reconstruct(int(gpus), world.rank, world.size))
