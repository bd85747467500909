"""Hosts on one machine, each with its own network namespace, name, shared memory and scratch folder.

As in a cluster, one network serves the launcher and another MPI. Each is a bridge that leads nowhere else.
All of it lives inside the namespaces of one `unshare`, as do the files under /run and every process. So the
kernel removes it all when this process ends, however it ends.
"""

import os
import subprocess
import sys
from pathlib import Path
from shutil import which

HOSTS = ["host-a", "host-b", "host-c"]
NETWORKS = {"launcher": "10.77.0", "mpi": "10.77.1"}
SHARED = Path("/run/shared")
_SCRATCH, _AGENT = Path("/run/scratch"), Path("/run/on-host")
_INSIDE = "BH_TEST_HOSTS_INSIDE"
_MPIEXEC = os.environ.get("MPIEXEC", "mpiexec.openmpi")

# It takes the place of ssh: a host's name, and then the words of a shell command.
_ON_HOST = f"""#!/bin/sh
host=$1; shift
exec ip netns exec "$host" unshare --uts --mount sh -ec "
    hostname $host; mount -t tmpfs shm /dev/shm; mount --bind /run/scratch-$host {_SCRATCH}
    export TMPDIR={_SCRATCH}; $*"
"""


def isolate() -> None:
    """Start this program again in namespaces of its own, and make the hosts there."""
    if _INSIDE not in os.environ:
        if os.geteuid() or not all(map(which, ("ip", "unshare", "sysctl", _MPIEXEC))):
            sys.exit("This needs Linux, root, and Debian's packages iproute2, procps and openmpi-bin.")
        unshare = ["unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
        os.execvpe("unshare", [*unshare, sys.executable, *sys.orig_argv[1:]], os.environ | {_INSIDE: "1"})
    if os.getpid() != 1 or _run("ip route"):
        sys.exit(f"{_INSIDE} is set, but this process is not in namespaces of its own.")
    _run("mount -t tmpfs run /run")
    for folder in (SHARED, _SCRATCH, *(Path(f"/run/scratch-{host}") for host in HOSTS)):
        folder.mkdir()
    _AGENT.write_text(_ON_HOST)
    _AGENT.chmod(0o700)
    names = (f"{NETWORKS['launcher']}.{number} {host}\n" for number, host in enumerate(HOSTS, 1))
    Path("/run/hosts").write_text("127.0.0.1 localhost\n" + "".join(names))
    _run("mount --bind /run/hosts /etc/hosts")
    for host in HOSTS:
        _run(f"ip netns add {host}", f"ip -n {host} link set lo up")
        # TCP gives up on a packet after half a minute, in place of a quarter of an hour.
        _run(f"ip netns exec {host} sysctl net.ipv4.tcp_retries2=6")
    for name, prefix in NETWORKS.items():
        _run(f"ip link add {name} type bridge", f"ip link set {name} up")
        for number, host in enumerate(HOSTS, 1):
            _run(
                f"ip link add {host}-{name} type veth peer name {name} netns {host}",
                f"ip link set {host}-{name} master {name} up",
                f"ip -n {host} address add {prefix}.{number}/24 dev {name}",
                f"ip -n {host} link set {name} up",
            )


def _run(*commands: str) -> str:
    return "".join(subprocess.check_output(line.split(), text=True, timeout=30) for line in commands)


def mpiexec(hosts: list[str]) -> list[str]:
    """The words that start a rank on each host, from the first, with Open MPI over TCP."""
    options = {"plm_rsh_agent": _AGENT, "plm_rsh_no_tree_spawn": 1, "pml": "ob1", "btl": "tcp,self"}
    options |= {"btl_tcp_if_include": "mpi", "oob_tcp_if_include": "launcher", "mpi_yield_when_idle": 1}
    options |= {"oob_tcp_keepalive_time": 3, "oob_tcp_keepalive_intvl": 1, "oob_tcp_keepalive_probes": 3}
    words = [word for name, value in options.items() for word in ("--mca", name, str(value))]
    launcher = [_MPIEXEC, "--allow-run-as-root", "--bind-to", "none", "--host", ",".join(hosts)]
    return [str(_AGENT), hosts[0], "exec", *launcher, *words]


def cut_off(host: str, networks: list[str]) -> None:
    """Its packets vanish without a word, as behind a broken switch. It still sees the shared folder."""
    _run(*(f"ip link set {host}-{name} nomaster" for name in networks))


def reconnect(host: str) -> None:
    _run(*(f"ip link set {host}-{name} master {name}" for name in NETWORKS))


def processes(host: str) -> dict[int, str]:
    """With their command lines."""
    found = {}
    for number in _run(f"ip netns pids {host}").split():
        try:
            found[int(number)] = Path(f"/proc/{number}/cmdline").read_text().replace("\0", " ")
        except OSError:  # It has just ended.
            continue
    return found


def bytes_sent(host: str) -> int:
    return int(_run(f"ip netns exec {host} cat /sys/class/net/mpi/statistics/tx_bytes"))
