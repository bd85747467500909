"""The files that a joint run becomes. Each rank writes its own slices of the volume."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bh_solvers.fit.verdict import Verdict
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.fit.volume.solution import Solution
from bh_solvers.io.outputs.result_file import write_verdict
from bh_solvers.io.outputs.shared_volume import shared_volume
from bh_solvers.io.outputs.volume_file import load_volume, write_error, write_settings
from bh_solvers.provenance import Provenance
from bh_solvers.tomo.volume import per_voxel_to_index
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.joint.request import JointRequest
from bh_solvers.workflows.tomo.outputs import axis_arrays, write_side_files


def write_outputs(
    run: JointRun,
    request: JointRequest,
    notes: Sequence[str],
    warnings: Sequence[str],
    verdict: Verdict | None,
    errors: tuple[float, float, float] | None,
    provenance: Provenance,
    job: Job,
) -> None:
    """Every rank must call it."""
    comm, scan = run.setup.comm, run.setup.scan
    assert scan.wavelength_m and scan.pixel_size_m
    scale = per_voxel_to_index(scan.wavelength_m, scan.pixel_size_m)
    solution = Solution(run)
    placement, probe, sinogram = solution.placement, solution.probe(), solution.sinogram()
    fitted = {f"fitted/{name}": array for name, array in solution.fitted().items()}
    found = axis_arrays(placement.alignment(), placement.detector_left, placement.degrees)
    with shared_volume(
        comm,
        request.output,
        (*placement.shape, placement.shape[1]),
        {"delta": "1", "beta": "1"},
        pixel_size_m=scan.pixel_size_m,
        wavelength_m=scan.wavelength_m,
        alignment=found | {"angles_deg": placement.degrees, "indices": placement.indices},
        sinogram=(sinogram, "phase lag (rad)"),
        notes=notes,
        warnings=warnings,
        provenance=provenance,
    ) as volume:
        volume.fill(
            (name, row, image[None])
            for row, index in solution.written_rows().items()
            for name, image in zip(("delta", "beta"), scale * solution.slice_at(index), strict=True)
        )
        if (file := volume.file) is not None:
            file["probe"], file["positions"] = probe, placement.positions
            file.update(fitted)
            write_verdict(file, verdict)
            write_settings(file, run.settings)
            file["history/misfit"], file["history/seconds"], _ = np.transpose(run.history)
            file.attrs.update(smoothing=request.smoothing, converged=run.converged)
            file.attrs["flat_sample"] = bool(run.setup.grid.is_flat)
            if errors:
                write_error(file, *errors)
    job.on_first_rank(_write_side_files, request)


def _write_side_files(request: JointRequest) -> None:
    with load_volume(request.output) as volume:
        write_side_files(volume, request)


def running_figure(run: JointRun, request: JointRequest) -> Any:
    """Every rank must call it, and rank 0 gets it."""
    from bh_solvers.report.live_picture import live_figure

    solution, comm = Solution(run), run.setup.comm
    own = solution.written_rows().get(solution.placement.shape[0] // 2)
    slices = comm.gather(None if own is None else solution.slice_at(own)[0])
    if comm.rank > 0:
        return None
    title, middle = f"{request.output.name}: still running", next(each for each in slices if each is not None)
    misfits = np.arange(len(run.history)), np.array(run.misfits)
    return live_figure(
        title, middle, "Middle slice, rad per voxel", run.setup.scan.pixel_size_m, misfits, "iteration"
    )
