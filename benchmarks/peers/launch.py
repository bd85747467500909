"""Run a peer in its own Python, and bring back its curve."""

import json
import os
import subprocess
import sys
from typing import Any

import numpy as np

from benchmarks.bench import ROOT, Bench
from benchmarks.curves import Curve, Limits
from benchmarks.scans import Arrays


def peer(bench: Bench, program: str, scan: str, arrays: Arrays, limits: Limits, **settings: Any) -> Curve:
    """`settings` go to the `start` of peers/run_<program>.py."""
    job = {
        "settings": settings,
        "limits": list(limits),
        "threads": bench.threads,
        "shared": str(bench.shared),
    } | ({"cpu_time": True} if bench.cpu_time else {})
    name = "-".join([scan, program, settings["method"]])
    stored = bench.file("peers", f"{name}.json")
    # Our solver inside a host changes with this project, so its run is never an old one.
    if bench.reuse_peers and stored.exists() and settings["method"] != "ours":
        record = json.loads(stored.read_text())
        if record["job"] == job:
            return record["curve"] | {"reused": True}
    if not bench.pythons[program].exists():
        return {"skipped": f"no environment for {program} (python -m benchmarks.peers.environments makes it)"}
    print(f"  {name}", file=sys.stderr)
    inputs, log = bench.file("scans", "for-peer.npz"), bench.file("peers", f"{name}.log")
    np.savez(inputs, **arrays)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(bench.threads))
    threads["PJRT_NPROC"] = str(bench.threads)  # JAX's
    paths = os.pathsep.join([str(ROOT), str(ROOT / "adapters")])
    with log.open("w") as output:
        done = subprocess.run(
            [
                bench.pythons[program],
                "-m",
                f"benchmarks.peers.run_{program}",
                json.dumps(job),
                inputs,
                stored,
            ],
            env=os.environ | threads | {"PYTHONPATH": paths, "MPLBACKEND": "Agg", "CUDA_VISIBLE_DEVICES": ""},
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    inputs.unlink()
    if done.returncode:
        raise RuntimeError(f"{name} failed; the end of {log}:\n{log.read_text()[-2000:]}")
    return json.loads(stored.read_text())["curve"]
