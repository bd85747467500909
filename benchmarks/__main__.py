"""Run the benchmarks side by side, and write tables and plots of them."""

import argparse
import json
import os
import platform
import sys
import time
from importlib import import_module
from pathlib import Path

# Idle BLAS threads spin for a while after each judging, on the cores that are being timed.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from benchmarks.bench import PEERS, ROOT, SHARED, Bench, Skip  # noqa: E402
from benchmarks.report import Table, write_report  # noqa: E402

SECTIONS = {
    "iteration": "the cost of an iteration, against the textbook and the FFTs alone",
    "image": "time to a correct image of the simulated star, against the baselines",
    "peers": "time to each error, against the near-field peers, also with an instrument's faults",
    "methods": "the paper's five methods, with and without position errors",
    "p25": "the measured near-field scan, against Pty-Chi and CDTools",
    "far-field": "the measured far-field scan, against PtyLab, phaser and Pty-Chi",
    "batches": "scans of thousands of frames, with and without a first batch",
    "beams": "the options for real beams, against the truth and on P25",
    "resources": "peak memory under a budget, and start-up times",
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {name:10} {what}" for name, what in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="by default all, which takes about an hour")
    add("--quick", action="store_true", help="small and short, to see that all runs; writes to OUT/quick")
    add("--redraw", action="store_true", help="measure nothing: tables and plots from the stored numbers")
    add("--reuse-peers", action="store_true", help="take a peer's stored run if its settings are the same")
    add("--cpu-time", action="store_true", help="race by CPU time: for --threads 1 on a busy machine")
    add("--threads", type=int, default=2, help="for us and for each peer (default: 2)")
    add(
        "--shared",
        type=Path,
        default=SHARED,
        help="the folder with the measured files in data/ (default: ../shared)",
    )
    add("--out", type=Path, default=ROOT / "benchmarks" / "out", help="default: benchmarks/out")
    for peer in PEERS:
        default = ROOT / f".venv-{peer}" / "bin" / "python"
        add(
            f"--{peer}-python", type=Path, default=default, metavar="PYTHON", help=f"default: in .venv-{peer}"
        )
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; there are {', '.join(SECTIONS)}")
    if args.threads < 1:
        parser.error("--threads must be at least 1")
    return args


def conditions(bench: Bench, began: float) -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    return (
        f"{time.strftime('%Y-%m-%d')}, {processor}, {os.cpu_count()} cores, --threads {bench.threads}, "
        f"load average {os.getloadavg()[0]:.1f}, {time.perf_counter() - began:.0f} s in all."
        + " The races are by CPU time." * bench.cpu_time
        + (" A quick run: its figures say nothing about the targets." if bench.quick else "")
    )


def main() -> None:
    args = arguments()
    bench = Bench(
        out=(args.out / "quick" if args.quick else args.out).resolve(),
        shared=args.shared.resolve(),
        quick=args.quick,
        threads=args.threads,
        cpu_time=args.cpu_time,
        reuse_peers=args.reuse_peers,
        pythons={peer: getattr(args, f"{peer}_python").absolute() for peer in PEERS},
    )
    parts = {}
    for name in SECTIONS:
        section, stored = (
            import_module(f"benchmarks.sections.{name.replace('-', '_')}"),
            bench.file("raw", f"{name}.json"),
        )
        wanted = name in (args.sections or SECTIONS)
        if wanted and not args.redraw:
            print(f"{name}: {SECTIONS[name]}", file=sys.stderr)
            began = time.perf_counter()
            try:
                stored.write_text(
                    json.dumps(section.measure(bench) | {"conditions": conditions(bench, began)})
                )
            except Skip as reason:
                print(f"{name}: skipped: {reason}")
                wanted = False
        if stored.exists():
            raw = json.loads(stored.read_text())
            parts[name] = (raw["conditions"], section.present(raw))
            if wanted:
                tables = [part.markdown() for part in parts[name][1] if isinstance(part, Table)]
                print(*tables, raw["conditions"] + "\n", sep="\n\n", flush=True)
    if parts:
        print(f"Wrote {write_report(parts, bench.out)}, with results.json and the plots beside it.")
    elif args.redraw:
        sys.exit(f"Nothing to redraw: {bench.out} holds no stored numbers.")


if __name__ == "__main__":
    main()
