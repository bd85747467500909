"""`series`, `joint` and `tomo` over three hosts, of which one is then cut off: make test-hosts

Each command runs alone, on three hosts, on three until one is cut off, and again on the two that are left.
A host that loses both its networks is missed by the launcher. One that loses only MPI's is missed by a rank.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bh_solvers
from tests.hosts import network
from tests.hosts.network import HOSTS, NETWORKS
from tests.tomo.phantom import compare

TIMEOUT_S = 12  # for BH_RANK_TIMEOUT
ENDS_WITHIN_S = 60
LONGEST_S = 600  # of one run, which may have to compile the kernels on a busy machine
SCANS = "scans/scan_*.cxi --angles scans/angles.txt"
VOLUME = "--size 48 --rows 48"


class Case(NamedTuple):
    """under_way: the files that show a run to be in its middle. resumed: what it says when it goes on.
    tolerance: of its difference from one process. largest_error: of δ against the simulation's truth.
    """

    command: str
    under_way: str
    resumed: str | None
    tolerance: float
    largest_error: float | None = None


CASES = {
    "series": Case(
        f"series {SCANS} --iterations 40 --probe-iterations 40 --resume",
        "cut.h5.parts/3.h5",
        "Resuming from",
        0,
    ),
    "joint": Case(
        f"joint {SCANS} --start ../series/alone.h5 {VOLUME} --iterations 12 --checkpoint-every 0s --resume",
        "cut.h5.checkpoint",
        "Resuming after iteration",
        1e-3,
        0.15,
    ),
    "tomo": Case(f"tomo ../series/alone.h5 {VOLUME}", ".cut.h5.lock", None, 1e-3, 0.15),
}


def start(case: Case, hosts: list[str], name: str) -> subprocess.Popen:
    command = f"{sys.executable} -m bh_solvers {case.command} -o {name}.h5 --threads 1 --no-picture"
    words = [*network.mpiexec(hosts), command] if hosts else ["sh", "-c", command]
    with Path(f"{name}.log").open("w") as log:
        return subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def finish(case: Case, hosts: list[str], name: str) -> str:
    status = start(case, hosts, name).wait(LONGEST_S)
    log = Path(f"{name}.log").read_text()
    assert status == 0 and log.count("Wrote") == 1, log
    return log


def wait_for(what: str, has_come: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not has_come():
        assert time.monotonic() < deadline, f"{seconds} s were not enough for {what}"
        time.sleep(0.01)


def values(name: str, is_volume: bool) -> np.ndarray:
    if is_volume:
        with bh_solvers.load_volume(f"{name}.h5") as volume:
            return volume.delta[()]
    with bh_solvers.load_series(f"{name}.h5") as series:
        return np.concatenate([series.object(index).ravel() for index in series.done])


def check_result(case: Case, name: str) -> str:
    found, alone = (values(each, case.largest_error is not None) for each in (name, "alone"))
    difference = np.linalg.norm(found - alone) / np.linalg.norm(alone)
    assert difference <= case.tolerance, f"{name}.h5 differs from one process by {difference}"
    if case.largest_error is None:
        return f"differs from one process by {difference:.1g}"
    error = compare(found, np.load("scans/truth.npz")["delta"], (9, 8, 8))[0]
    assert error < case.largest_error, f"δ in {name}.h5 is off by {error}"
    return f"differs from one process by {difference:.1g}, and from the truth by {error:.1%}"


def lose(case: Case, host: str, networks: list[str]) -> float:
    """Seconds from the cut until the job and all its ranks have ended."""
    job = start(case, HOSTS, "cut")
    wait_for(case.under_way, lambda: Path(case.under_way).exists() or job.poll() is not None, LONGEST_S)
    network.cut_off(host, networks)
    began = time.monotonic()

    def has_ended() -> bool:
        lines = [line for each in HOSTS for line in network.processes(each).values()]
        return job.poll() is not None and not any("-m bh_solvers" in line for line in lines)

    wait_for("the job to end", has_ended, ENDS_WITHIN_S)
    log = Path("cut.log").read_text()
    assert job.returncode and not Path("cut.h5").exists(), log
    assert "has been silent" in log or ("launcher" in networks and f"on node {host}" in log), log
    return time.monotonic() - began


def check(name: str, case: Case, lost: str) -> None:
    (network.SHARED / name).mkdir()
    os.chdir(network.SHARED / name)
    Path("scans").symlink_to("../scans")
    finish(case, [], "alone")
    before = network.bytes_sent(lost)
    finish(case, HOSTS, "three")
    sent = network.bytes_sent(lost) - before
    print(f"{name} on three hosts {check_result(case, 'three')}. {lost} sent {sent / 1e6:.1f} MB.")
    check_loss(name, case, lost, list(NETWORKS))


def check_loss(name: str, case: Case, lost: str, networks: list[str]) -> None:
    seconds = lose(case, lost, networks)
    print(f"{name} ended with an error {seconds:.0f} s after {lost} lost its links: {', '.join(networks)}.")
    log = finish(case, [host for host in HOSTS if host != lost], "cut")
    assert case.resumed is None or case.resumed in log, log
    print(f"{name}, {'resumed' if case.resumed else 'repeated'} on two, {check_result(case, 'cut')}.")
    assert not (left := list(Path().glob(".*"))), f"files were left behind: {left}"
    for number in network.processes(lost):  # Open MPI's daemon, which still waits for its launcher
        with suppress(ProcessLookupError):
            os.kill(number, signal.SIGKILL)
    network.reconnect(lost)
    for path in Path().glob("cut.h5*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def main() -> None:
    network.isolate()
    os.environ |= {"BH_RANK_TIMEOUT": str(TIMEOUT_S), "PYTHONPATH": str(Path(__file__).resolve().parents[2])}
    os.environ.setdefault("MPI4PY_LIBMPI", "libmpi.so.40")
    bh_solvers.simulate(network.SHARED / "scans", angles=24, size=48, frames=9, seed=1)
    for (name, case), lost in zip(CASES.items(), ("host-c", "host-b", "host-c"), strict=True):
        check(name, case, lost)
    os.chdir(network.SHARED / "joint")
    check_loss("joint", CASES["joint"], "host-c", ["mpi"])
    print(f"hosts: {len(CASES) + 1} passed, 0 failed")


if __name__ == "__main__":
    main()
