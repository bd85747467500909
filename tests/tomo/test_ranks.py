"""Ranks share the views and the slices, and give what one process gives."""

import h5py
import numpy as np

from bh_solvers.cli.main import run
from tests.ranks import run_ranks
from tests.reference import specimens
from tests.tomo.radiography import exposed, grainy_tube, rotated, write_exchange

# Each rank has a scratch folder of its own, and too little memory for its views.
PROGRAM = """
import os, sys, tempfile
from mpi4py import MPI
import bh_solvers
from bh_solvers.tomo import workspace

comm, held = MPI.COMM_WORLD, []
os.environ["TMPDIR"] = tempfile.mkdtemp(dir=".")
storage = workspace.Workspace.storage

def on_disk(space, shape):
    held.append(shape[0])
    space._storage = 0
    return storage(space, shape)

workspace.Workspace.storage = on_disk
options = dict(picture=False, threads=1, comm=comm)
half = dict(remove_rings=True, exclude="5-9")
with bh_solvers.reconstruct_volume("half.h5", "half-3.h5", **half, **options) as volume:
    assert "half acquisition" in " ".join(volume.notes)
assert max(held) == 30, held
bh_solvers.reconstruct_volume("foil.h5", "foil-3.h5", pitch=41, iterations=5, **options).close()
"""


def same(name):
    with h5py.File(f"{name}-1.h5") as one, h5py.File(f"{name}-3.h5") as three:
        wanted = one["attenuation"][()]
        np.testing.assert_allclose(three["attenuation"], wanted, atol=2e-3 * wanted.max())


def test_three_ranks_each_hold_a_third_of_the_views_and_agree_with_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    degrees = np.arange(90) * 4.0
    views = grainy_tube(48, 6, degrees, np.tile([2.5, 38.3], (90, 1)), radius=0.6)
    write_exchange("half.h5", degrees, *exposed(views))
    rotated("foil.h5", specimens.Foil(np.random.default_rng(0), 32, 0), 32, degrees[::2], tilt=(0, 40))
    done = run_ranks(3, "-c", PROGRAM, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    common = ["--no-picture", "--threads=1"]
    assert run(["tomo", "half.h5", "-o", "half-1.h5", "--remove-rings", "--exclude=5-9", *common]) == 0
    same("half")
    assert run(["tomo", "foil.h5", "-o", "foil-1.h5", "--pitch=41", "--iterations=5", *common]) == 0
    same("foil")
