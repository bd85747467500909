"""Migration: release 0.2.0 began large, dim scans on frames binned by two, with a checkpoint of their own.

Its volume and positions become a start at full size. Pixel i of a frame is centred on (i − ½) / 2 of the
binned one, and both volumes have the same centre.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bh_solvers.acquisition.binning import enlarged
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.fit.volume.start import Start
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path, load_checkpoint
from bh_solvers.io.outputs.slab_files import SlabFiles
from bh_solvers.workflows.joint.request import JointRequest


def binned_request(request: JointRequest) -> JointRequest:
    """It names the files that the binned fit left."""
    return replace(request, output=request.output.parent / f"{request.output.name}.binned")


def binned_checkpoint(request: JointRequest) -> Path:
    return checkpoint_path(binned_request(request).output)


def remove_binned_checkpoint(request: JointRequest) -> None:
    slabs = SlabFiles.beside(binned_checkpoint(request))
    with suppress(OSError):
        for path in (binned_checkpoint(request), *slabs.files()):
            path.unlink()
        slabs.folder.rmdir()


def start_from_binned(request: JointRequest, identity: Identity, probe: np.ndarray) -> Start:
    """probe: one of full size, since binned frames have lost the beam's grain."""
    path = binned_checkpoint(request)
    state, slabs = load_checkpoint(path, identity, None).state, SlabFiles.beside(path)
    small, tag = Placement.from_arrays(dict(state)), state["slabs"].tobytes().decode()
    moves = state["point/positions"] - small.from_centre
    small = small.moved_to(small.from_centre + moves - moves.mean(0))
    rows, size = request.rows or 2 * small.shape[0], request.size or 2 * small.shape[1]
    solved = size if small.size == small.shape[1] else 2 * small.size + size % 2
    placement = replace(
        small, centres=2 * small.centres + 0.5, positions=2 * small.positions, shape=(rows, size), size=solved
    )
    stored = slabs.rows(tag)
    # One complex image holds a slice's phase lag and its absorption. A voxel is now half as long.
    per_voxel = (-(state["mix"].imag + 1j * state["mix"].real) / 2).astype(np.complex64)

    def slices(wanted: Sequence[int]) -> Iterator[np.ndarray]:
        heights = np.clip((np.array(wanted) - rows % 2 / 2 - 0.5) / 2, 0, stored - 1)
        held = range(int(heights[0]), min(int(heights[-1]) + 2, stored))
        slab = np.einsum("yxcz,c->zyx", slabs.load(tag, held)["point/volume"], per_voxel)
        origin = np.full(2, (small.size - 1) / 2 - (solved - 1) / 4)
        for height in (heights - held.start).tolist():
            below, above = slab[int(height)], slab[min(int(height) + 1, len(slab) - 1)]
            plane = enlarged(below + height % 1 * (above - below), 2, origin, (solved, solved))
            yield np.stack([plane.real, plane.imag])

    return Start(placement, probe, slices, 2 * stored + rows % 2, (f"Started from {path.name}.",))
