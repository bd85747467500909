"""Migration: release 0.2.0 began large, dim scans on frames binned by two, with a checkpoint of their own.

Its volume and positions become a start at full size.
"""

import numpy as np

from bh_solvers.fit.volume.enlarging import enlarged
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.start import Start
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path, load_checkpoint
from bh_solvers.io.outputs.slab_files import SlabFiles
from bh_solvers.parallel.communicator import Communicator, share
from bh_solvers.workflows.joint.levels import binned_request
from bh_solvers.workflows.joint.request import JointRequest


def start_from_released(
    request: JointRequest, identity: Identity, probe: np.ndarray, comm: Communicator
) -> Start:
    """probe: one of full size, since binned frames have lost the beam's grain. Every rank must call it."""
    path = checkpoint_path(binned_request(request).output)
    state, slabs = load_checkpoint(path, identity, None).state, SlabFiles.beside(path)
    small, tag = Placement.from_arrays(dict(state)), state["slabs"].tobytes().decode()
    moves = state["point/positions"] - small.from_centre
    small = small.moved_to(small.from_centre + moves - moves.mean(0))
    shape = request.rows or 2 * small.shape[0], request.size or 2 * small.shape[1]
    rows = slabs.rows(tag)
    slab = slabs.load(tag, range(rows)[share(rows, comm.rank, comm.size)])["point/volume"]
    placement, slices = enlarged(small, shape, slab, state["mix"], comm, recentre=False)
    return Start(placement, probe, slices, slices.rows, (f"Started from {path.name}.",))
