"""How a reconstruction fits into a memory budget, and about how long an iteration takes."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.acquisition.subpixels import probe_for
from bh_solvers.errors import InputError
from bh_solvers.fit.gpu import GpuPlan, plan_gpu
from bh_solvers.fit.own_parts import window_for
from bh_solvers.model.experiment import Experiment, OwnParts
from bh_solvers.model.layout import object_grid
from bh_solvers.model.stages.pixels import subpixels, wave_grid
from bh_solvers.model.sweep import chunk_frames
from bh_solvers.operators.propagation import fast_length
from bh_solvers.parallel.threads import usable_cores
from bh_solvers.settings import Settings

PROGRAM = 300_000_000
"""Bytes for the interpreter, the libraries and the compiler."""
SHARE_OF_FREE = 0.75
# Alive at once, a checkpoint's included.
_VECTORS = {"bh-cg": 9, "bh-gd": 9, "bh-qn": 13, "lsqml": 10, "adam": 12}
_IN_DETECTOR_PLANE = 7  # more, for the propagated point, gradient and direction of a plain near-field run
_BYTES_PER_SCAN = 48  # for each pixel of one of several: its dark, means and ceiling, and the start's probes
_SECONDS_PER_PIXEL = 40e-9  # per iteration, frame, mode and probe pixel on one core; see docs/performance.md


@dataclass(frozen=True)
class Plan:
    """budget, least, peak: bytes per process that are allowed, needed for the usual result, and expected.

    kept_frames: how many frames' waves stay in memory between passes. The others are computed again.
    frames_in_memory: whether the amplitudes do; if not they are read from a temporary file.
    gpu: the GPU's part, which sets `chunk` and `kept_frames`. The bytes above are the host's.
    plane_fits: whether there is room for steps in the detector's plane. Without it they are in the sample's.
    """

    budget: int
    least: int
    peak: int
    object_shape: tuple[int, int]
    probe_shape: tuple[int, int]
    threads: int
    chunk: int
    kept_frames: int
    frames_in_memory: bool
    seconds_per_iteration: float
    gpu: GpuPlan | None = None
    plane_fits: bool = True


def plan(
    scan: Scan,
    settings: Settings,
    ranks: int = 1,
    probe: np.ndarray | None = None,
    ranks_on_gpu: int = 1,
    own: OwnParts | None = None,
) -> Plan:
    """Spend the budget on threads, then on the frames, then on their waves. Reads no frame."""
    own = own or OwnParts()
    grid = wave_grid(scan, settings)
    probe = probe_for(scan, subpixels(settings), scan.probe if probe is None else probe)
    window = window_for(grid, probe, own.propagator, settings.device)
    object_shape, _ = object_grid(grid.positions, window)
    count, detector = math.ceil(scan.frames.shape[0] / ranks), math.prod(grid.frames.shape[1:])
    experiment = Experiment(scan, settings, window, own)
    stages = experiment.stages()
    footprints = [s.footprint(object_shape, window) for s in stages]
    modes = experiment.modes * math.prod(each.mode_factor for each in footprints)
    budget = settings.memory or int(SHARE_OF_FREE * available_memory() / ranks)

    probes = experiment.modes * max(own.planes, 1) * math.prod(window)
    vector = 8 * (probes + sum(each.unknown_pixels for each in footprints))
    # A coarse grid as fine as the object's, with its padded FFT, is worth four vectors.
    fresnel = 16 if scan.far_field else abs(grid.fresnel)
    vectors = int(vector * (_VECTORS[settings.method] + 4 / max(1, fresnel / 9)))
    unfused = settings.paper or settings.shift != "sinc"
    exit_waves = sum(each.work_waves for each in footprints)
    per_frame = 8 * modes * (exit_waves * math.prod(window) + 3 * detector) + 16 * detector
    for_plane = _IN_DETECTOR_PLANE * vector * experiment.steps_in_detector_plane(stages)
    least = PROGRAM + vectors + for_plane + bytes_held(scan) + per_frame
    if least - for_plane > budget:
        raise InputError(_refusal(scan, least, budget, object_shape, window, settings.memory is not None))
    plane_fits = least <= budget
    vectors += for_plane * plane_fits
    fixed = PROGRAM + vectors + bytes_held(scan)

    wanted = 1 if settings.device == "cuda" else settings.threads or max(1, usable_cores() // ranks)
    threads = min(wanted, count, 1 + (budget - fixed - per_frame) // (vector + per_frame))
    used = fixed + (threads - 1) * vector
    chunk = chunk_frames((modes, *window), settings.device)
    if scan.far_field:  # Its waves take less work, so that the cache counts for more.
        chunk = max(1, chunk // 2)
    chunk = min(chunk, math.ceil(count / threads))
    chunk = min(chunk, max(1, (budget - used) // (4 * threads * per_frame)))
    used += threads * chunk * per_frame
    frames = 4 * count * math.prod(scan.frames.shape[1:])
    frames_in_memory = used + frames <= budget
    used += frames * frames_in_memory
    waves = 2 * 8 * modes * detector  # this point's and the last one's
    kept = min(count, (budget - used) // waves)

    work = count * modes * math.prod(window) * (1 + 0.5 * (1 - kept / count)) * (1 + 2 * unfused)
    seconds = _SECONDS_PER_PIXEL * (work + math.prod(object_shape)) / threads
    seconds *= 4.5 if settings.method == "bh-qn" else 1
    peak, gpu = used + kept * waves, None
    if settings.device == "cuda":
        lengths = [fast_length(n + int(fresnel) // 2) for n in window]
        gpu = plan_gpu(
            (count, *grid.frames.shape[1:]),
            (modes, *window),
            vectors=vectors,
            exit_waves=exit_waves + 2,
            transform=math.prod(window if scan.far_field else lengths),
            sharers=ranks_on_gpu,
        )
        peak, chunk, kept = used, gpu.chunk, gpu.kept_frames
    shapes = (object_shape, window)
    return Plan(
        budget, least, peak, *shapes, threads, chunk, kept, frames_in_memory, seconds, gpu, plane_fits
    )


def bytes_held(scan: Scan) -> int:
    """By the scan's own arrays, where they are in memory."""
    sources = scan.table.sources if scan.table else ()
    arrays = [scan.frames, scan.flat, scan.dark, *(x for each in sources for x in (each.flat, each.dark))]
    several = sum(each.frame_bytes + _BYTES_PER_SCAN * math.prod(scan.frames.shape[1:]) for each in sources)
    return several + sum(a.nbytes for a in arrays if isinstance(a, np.ndarray))


def _refusal(
    scan: Scan, least: int, budget: int, shape: tuple[int, int], window: tuple[int, int], given: bool
) -> str:
    message = (
        f"this scan needs at least {math.ceil(least / 1e6)}MB, for an object of {shape[0]} × {shape[1]} "
        f"pixels, but {'the budget is' if given else 'the share of free memory is'} {budget // 10**6}MB. "
    )
    if math.prod(shape) > scan.frames.shape[0] * math.prod(window) * 2:
        return (
            message
            + "The positions lie too far apart for the frames to overlap: check their unit and the geometry"
        )
    return message + "Raise --memory, or use --bin or --crop"


def available_memory() -> int:
    """The bytes that this process can still take: the least that the machine, its cgroups and Slurm allow."""
    return min(_limits(Path("/"), dict(os.environ)))


def _limits(root: Path, environment: dict[str, str]) -> Iterator[int]:
    free = _fields(root / "proc/meminfo").get("MemAvailable:")
    yield 1024 * free if free else os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    per_node, per_core = (environment.get(f"SLURM_MEM_PER_{unit}", "") for unit in ("NODE", "CPU"))
    if per_node.isdigit() and int(per_node):
        yield int(per_node) * 2**20
    elif per_core.isdigit() and int(per_core):
        yield int(per_core) * int(environment.get("SLURM_CPUS_ON_NODE", "1")) * 2**20
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        names = ("limit_in_bytes", "usage_in_bytes", "total_") if controllers else ("max", "current", "")
        for level in (Path(group), *Path(group).parents):
            folder = root / "sys/fs/cgroup" / controllers / level.relative_to("/")
            limit, usage = (_text(folder / f"memory.{name}").strip() for name in names[:2])
            if limit.isdigit() and usage.isdigit():
                stats = _fields(folder / "memory.stat")
                cache = sum(stats.get(f"{names[2]}{kind}_file", 0) for kind in ("active", "inactive"))
                yield int(limit) - int(usage) + cache


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _fields(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, _text(path).splitlines())}
