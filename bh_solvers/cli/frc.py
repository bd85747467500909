"""`bh-ptycho frc`: the resolution of a scan, from the ring correlation of its two halves."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.progress import Display
from bh_solvers.cli.run_options import (
    FILE,
    geometry_check_options,
    input_files,
    probe_option,
    settings_options,
)
from bh_solvers.cli.scan_options import scan_options
from bh_solvers.io.atomic import check_output, check_outputs
from bh_solvers.ptycho.settings import Settings


@click.command()
@click.argument("path", metavar="INPUT", type=FILE)
@click.option(
    "-o",
    "--output",
    type=FILE,
    default="frc.h5",
    show_default=True,
    metavar="FRC.h5",
    help="The file for the curve; the picture goes beside it. FRC.png gives the picture alone.",
)
@scan_options
@geometry_check_options
@settings_options
@probe_option
def command(
    path: Path,
    output: Path,
    settings: Settings,
    probe: Path | None,
    check_geometry: bool,
    auto_geometry: bool,
    **geometry: Any,
) -> None:
    """Measure the resolution by Fourier ring correlation.

    Two interleaved halves of the frames are reconstructed apart, with the options of `reconstruct`. The
    resolution is where their correlation falls below the half-bit threshold.
    """
    check_output(output)
    picture = output if output.suffix.lower() == ".png" else output.with_suffix(".png")
    outputs = list(dict.fromkeys([output, picture]))
    check_outputs(outputs, input_files())
    from bh_solvers.cli import frc_report
    from bh_solvers.cli.checked_scan import checked_scan
    from bh_solvers.cli.object_view import view_of
    from bh_solvers.cli.summary import outcome
    from bh_solvers.io.loading import examine
    from bh_solvers.io.result_file import load_probe
    from bh_solvers.ptycho import frc
    from bh_solvers.ptycho.run import Run

    examined, _ = checked_scan(partial(examine, path), geometry, check=check_geometry, auto=auto_geometry)
    check_outputs(outputs, examined.files)
    first_probe = None if probe is None else load_probe(probe)
    first, second = (frc.part_of(examined.scan, frames) for frames in frc.split(examined.scan.positions))

    display, results = Display(), []
    for note in examined.scan.notes:
        display.say(note)
    for number, half in enumerate((first, second), 1):
        display.say(f"Half {number} of 2: {len(half.positions)} frames")
        run = Run(half, settings, probe=first_probe)
        for note in run.notes[len(half.notes) :]:
            display.say(note)
        with display.task("iteration", settings.iterations) as update:
            for progress in run:
                update(progress.iteration, f"misfit {progress.misfit:.4g}")
        results.append(run.result())
        del run  # the memory budget is for one run at a time
        display.say(outcome(results[-1]))

    view = view_of(results[0])
    found = frc_report.compare(view, results[0], results[1], (first, second))
    pixel_size_m = examined.scan.pixel_size_m
    display.say(frc_report.verdict(found, pixel_size_m))
    display.say(f"Mean correlation over all rings: {found.correlation.mean():.3f}")
    if output != picture:
        frc_report.save(found, pixel_size_m, output)
    frc_report.draw(view, found, pixel_size_m, path.name, picture)
    display.say(f"Wrote {' and '.join(map(str, outputs))}.")
