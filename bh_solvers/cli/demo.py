"""`bh-ptycho demo`: from nothing to a picture, checked against the truth."""

import shlex
from pathlib import Path

import click

from bh_solvers.cli.run_options import FILE
from bh_solvers.io.outputs.atomic import check_outputs, make_folder
from bh_solvers.report.progress import Display
from bh_solvers.settings import Settings

_SIZE, _POSITION_ERROR, _ITERATIONS = 256, 2.0, 80


@click.command()
@click.option(
    "-o", "--output", type=FILE, default="demo", metavar="DIR", show_default=True, help="The folder."
)
def command(output: Path) -> None:
    """Reconstruct a simulated scan, and compare with its truth."""
    from bh_solvers.io.loading import load
    from bh_solvers.io.outputs.cxi_writer import save_cxi
    from bh_solvers.ptycho.run import Run
    from bh_solvers.report import summary
    from bh_solvers.simulation.accuracy import accuracy, position_error
    from bh_solvers.simulation.scans import simulate
    from bh_solvers.workflows.outputs import Outputs

    display, scan_path, outputs = Display(), output / "demo.cxi", Outputs(output / "demo.h5")
    make_folder(output)
    check_outputs([scan_path, *outputs.paths])
    scan, truth = simulate(_SIZE, position_error=_POSITION_ERROR)
    save_cxi(scan, scan_path)
    display.say(f"Simulated a Siemens star: {summary.scan_line(scan)}.")
    display.say("Reconstructing it. The first run after installing also compiles the kernels.")

    run = Run(load(scan_path), Settings(iterations=_ITERATIONS))
    with display.task("iteration", _ITERATIONS) as update:
        for progress in run:
            update(progress.iteration, f"misfit {progress.misfit:.4g}")
    result = run.result()
    outputs.write(result, "A simulated Siemens star")

    errors, stage = accuracy(result, truth), position_error(scan.positions, truth.positions)
    display.say(f"{summary.outcome(result)}.")
    display.say("Errors against the truth, rms:")
    display.say(f"  phase      {errors.phase:.4f} rad")
    display.say(f"  amplitude  {errors.amplitude:.2%}")
    display.say(f"  positions  {errors.position:.3f} px (the stage was off by {stage:.2f} px)")
    display.say(f"Wrote {', '.join(map(str, [scan_path, *outputs.paths]))}.")
    display.say(f"Next: bh-ptycho reconstruct {shlex.quote(str(scan_path))} -o result.h5")
