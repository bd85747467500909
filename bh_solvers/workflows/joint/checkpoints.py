"""Checkpoints of a joint run, whose volume no one rank may be able to hold."""

import secrets
import time
from functools import partial
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.volume.run import JointSnapshot, Saved
from bh_solvers.io.outputs.checkpoint import Identity
from bh_solvers.io.outputs.slab_files import SlabFiles
from bh_solvers.parallel.devices import on_host
from bh_solvers.workflows.checkpoints import Checkpoints
from bh_solvers.workflows.job import Job

_PATIENCE = 30.0  # seconds that a rescue waits for the other ranks' slabs: what Slurm grants after SIGTERM


class JointCheckpoints(Checkpoints):
    """Each rank writes its own slabs. The checkpoint names their tag, and is written once all are there."""

    stage = "joint fit"

    def __init__(self, path: Path, identity: Identity, every_s: float | None, job: Job) -> None:
        super().__init__(path, identity, every_s, job)
        self._files, self._run = SlabFiles.beside(path), job.comm.gather(secrets.token_hex(4))[0]

    def saved_run(self, resume: bool, iterations: int | None) -> Saved | None:
        checkpoint = self.earlier(resume, iterations)
        if checkpoint is None:
            return None
        if "slabs" not in checkpoint.state:
            raise InputError(
                f"cannot resume: {self.path} is not the checkpoint of joint. Leave out --resume."
            )
        tag = checkpoint.state["slabs"].tobytes().decode()
        return Saved(dict(checkpoint.state), partial(self._files.load, tag))

    def rescue(self, snapshot: JointSnapshot) -> None:
        """Rank 0 learns from the folder that the others have written theirs."""
        if self.saved == snapshot.iteration:
            return
        self._files.save(self._tag(snapshot), snapshot.rows, snapshot.slabs)
        began = time.monotonic()
        while self.job.comm.rank == 0 and time.monotonic() < began + _PATIENCE:
            if self._files.holds(self._tag(snapshot), snapshot.all_rows):
                self._write(snapshot)
                return
            time.sleep(0.02)

    def size(self, snapshot: JointSnapshot) -> int:
        return sum(self.job.comm.gather(sum(slab.nbytes for slab in snapshot.slabs.values())))

    def _save_together(self, snapshot: JointSnapshot) -> None:
        tag, failure = self._tag(snapshot), ""
        try:
            self._files.save(tag, snapshot.rows, snapshot.slabs)
        except InputError as error:
            failure = str(error)
        try:
            if failure := max(self.job.comm.gather(failure)):
                raise InputError(failure)
            super()._save_together(snapshot)
        except InputError:
            self.job.on_first_rank(partial(self._files.remove, tag, others=False))
            raise
        self.job.on_first_rank(partial(self._files.remove, tag, others=True))

    def _state(self, snapshot: JointSnapshot) -> dict[str, np.ndarray]:
        state = {name: on_host(array) for name, array in snapshot.arrays.items()}
        return state | {"slabs": np.frombuffer(self._tag(snapshot).encode(), np.uint8)}

    def _tag(self, snapshot: JointSnapshot) -> str:
        """A rescue may hold fewer arrays than a checkpoint of the same iteration. Their files never mix."""
        return f"{self._run}{len(snapshot.slabs):x}{snapshot.iteration:x}"
