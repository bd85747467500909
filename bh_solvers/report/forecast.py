"""What `inspect` says that a joint fit will take."""

from collections.abc import Iterator

from bh_solvers.fit.memory import SHARE_OF_FREE, available_memory
from bh_solvers.fit.volume.forecast import JointJob
from bh_solvers.parallel.threads import usable_cores
from bh_solvers.quantities import format_bytes, format_duration


def forecast_rows(job: JointJob) -> Iterator[tuple[str, str]]:
    """A node has the settings' memory and threads, or else this machine's, and runs one rank."""
    settings, grid, seconds = job.settings, job.grid, job.cpu_seconds()
    memory = settings.memory or int(SHARE_OF_FREE * available_memory())
    threads, (least, full) = settings.threads or usable_cores(), job.rank_bytes()
    yield "volume of joint", f"about {grid.rows} × {grid.size} × {grid.size} voxels"
    yield "time of joint", (
        f"about {format_duration(seconds)} on one core like this machine's. "
        "A drifting beam or a poor start can take three times the iterations"
    )  # fmt: skip
    yield "memory of joint", f"about {format_bytes(full)} in one process; it can run in {format_bytes(least)}"
    volume, checkpoints = map(format_bytes, job.disk_bytes())
    yield "disk of joint", f"{volume} for the volume, and up to {checkpoints} for checkpoints"
    counts, node = (
        range(1, min(job.angles, grid.rows, grid.size) + 1),
        f"{format_bytes(memory)} and {threads} thread{'s' * (threads > 1)}",
    )
    fewest, fast = (
        next((n for n in counts if job.rank_bytes(n, threads)[i] <= memory), None) for i in (0, 1)
    )
    if fewest is None:
        yield "nodes for joint", f"no number of nodes with {node} each can hold it (--memory, --threads)"
        return
    said = f"with {node} each (--memory, --threads), it needs at least {fewest}"
    if fast:
        said += (
            f". With {fast}, all frames stay in memory: {format_bytes(job.rank_bytes(fast, threads)[1])} for "
            f"each rank, and {format_duration(seconds / (fast * threads))} if the work scales perfectly"
        )
    yield "nodes for joint", said
