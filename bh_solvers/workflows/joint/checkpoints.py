"""Checkpoints of a joint run, whose volume no one rank may be able to hold."""

import secrets
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.slab_files import SlabFiles
from bh_solvers.tomo.joint.run import JointRun, Saved
from bh_solvers.workflows.long_run import Checkpoints, on_first_rank


@dataclass
class _Tagged:
    """The run, with a state that names the files of its slabs."""

    run: JointRun
    tag: str

    def __iter__(self) -> Any:
        return iter(self.run)

    def state(self) -> dict[str, np.ndarray]:
        return self.run.state() | {"slabs": np.frombuffer(self.tag.encode(), np.uint8)}


class JointCheckpoints(Checkpoints):
    def saved_run(self, resume: bool, iterations: int | None) -> Saved | None:
        checkpoint = self.earlier(resume, iterations)
        if checkpoint is None:
            return None
        if "slabs" not in checkpoint.state:
            raise InputError(
                f"cannot resume: {self.path} is not the checkpoint of joint. Leave out --resume."
            )
        tag = checkpoint.state["slabs"].tobytes().decode()
        return Saved(dict(checkpoint.state), partial(SlabFiles.beside(self.path).load, tag))

    def save(self, run: Any) -> None:
        if self.is_current:
            return
        files, tag, failure = SlabFiles.beside(self.path), self.comm.gather(secrets.token_hex(4))[0], ""
        try:
            files.save(tag, run.setup.grid.slab(self.comm), run.slabs())
        except InputError as error:
            failure = str(error)
        if failure := max(self.comm.gather(failure)):
            self.display.say(f"Warning: no checkpoint at iteration {self.iteration}: {failure}")
        else:
            super().save(_Tagged(run, tag))
        on_first_rank(self.comm, partial(files.remove, tag, others=self.is_current))
