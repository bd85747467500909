"""From nothing to a picture, checked against the truth."""

import shlex
from pathlib import Path
from typing import Any

from bh_solvers.io.loading import load
from bh_solvers.io.outputs.atomic import make_folder
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.report import summary
from bh_solvers.simulation.accuracy import accuracy, position_error
from bh_solvers.simulation.scans import simulate
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.reconstruct import ScanRequest, reconstruct_scan, write_result

_SIZE, _PHOTONS = 192, 2e4
_FAULTS: dict[str, Any] = {"position_error": 2.0, "beam_drift": 0.6, "blur": 0.7, "flux_drift": 0.02}
_TOLD = (
    "The solver is not told of the instrument's faults: the stage is off by up to {position_error:g} pixels, "
    "the beam\ndrifts by {beam_drift:g} pixels, its flux changes by {flux_drift:.0%}, and the detector "
    "blurs with a σ of {blur:g} pixels."
)


def demonstrate(folder: Path, overwrite: bool, job: Job) -> None:
    say, scan_path, files = job.display.say, folder / "demo.cxi", ScanRequest(output=folder / "demo.h5")
    make_folder(folder)
    outputs = {scan_path: "simulated scan"} | files.written
    with job.claiming(outputs, (), overwrite=overwrite):
        scan, truth = simulate(_SIZE, photons=_PHOTONS, **_FAULTS)
        job.on_first_rank(save_cxi, scan, scan_path)
        say(f"Simulated a Siemens star: {summary.scan_line(scan)}.")
        say(_TOLD.format(**_FAULTS))
        say("Reconstructing it. The first run after installing also compiles the kernels.")
        result = reconstruct_scan(load(scan_path), ScanRequest(), job)
        job.on_first_rank(write_result, result, files, "A simulated Siemens star")

    errors, stage = accuracy(result, truth), position_error(scan.positions, truth.positions)
    lines = [
        *result.notes,
        f"{summary.outcome(result)}.",
        *(result.verdict.summary if result.verdict else ()),
        "Errors against the truth, rms:",
        f"  phase      {errors.phase:.4f} rad",
        f"  amplitude  {errors.amplitude:.2%}",
        f"  positions  {errors.position:.3f} px (the stage was off by {stage:.2f} px)",
    ]
    job.report("\n".join(lines), result.warnings, outputs)
    say(f"Next: bh-ptycho reconstruct {shlex.quote(str(scan_path))} -o result.h5")
