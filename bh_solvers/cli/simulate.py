"""`bh-ptycho simulate`: write a simulated scan, or a rotation series, with its truth."""

from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.run_options import FILE, command_job, overwrite_option


@click.command()
@click.option(
    "-o", "--output", type=FILE, required=True, metavar="SCAN.cxi", help="The file; for a series, a folder."
)
@click.option("--size", type=int, metavar="N", help="A frame's side.  [default: 256; 128 in a series]")
@click.option("--seed", type=int, metavar="N", help="Of sample, beam and noise.  [default: 0]")
@click.option("--frames", type=int, metavar="N", help="Positions in a scan.  [default: 16; far field 100]")
@click.option("--photons", type=float, metavar="N", help="Per pixel.  [default: 1e5; 1e4 in a series]")
@click.option("--position-error", type=float, metavar="PIXELS", help="The stage's largest error on an axis.")
@click.option("--flat/--no-flat", default=None, help="With an image of the beam alone.  [default: on]")
@click.option("--far-field", is_flag=True, default=None, help="A focused beam and a distant detector.")
@click.option("--probe-modes", type=int, metavar="N", help="Incoherent modes of the beam.")
@click.option("--probe-variation", type=float, metavar="SHARE", help="The probe's rms change over frames.")
@click.option("--flux-drift", type=float, metavar="SHARE", help="The flux's rms change over frames.")
@click.option("--background", type=float, metavar="SHARE", help="An incoherent image, relative to --photons.")
@click.option("--beam-drift", type=float, metavar="PIXELS", help="How far the beam moves during the scan.")
@click.option("--blur", type=float, metavar="PIXELS", help="σ of a scintillator's point spread.")
@click.option("--angles", type=int, metavar="N", help="Write a rotation series of N scans over 180°.")
@click.option("--planes", type=int, metavar="N", help="With --angles: a holotomography at N distances.")
@click.option(
    "--jitter", type=float, metavar="PIXELS", help="The largest move between angles.  [default: 1.5]"
)
@click.option("--axis-offset", type=float, metavar="PIXELS", help="The axis off centre.  [default: 2.3]")
@overwrite_option
def command(output: Path, overwrite: bool, **options: Any) -> None:
    """Write a simulated scan or rotation series, with its truth.

    A scan's truth goes to SCAN.truth.npz. With --angles, the folder gets scan_0.cxi, scan_1.cxi and so on,
    angles.txt and truth.npz; with --planes too, plane_1.nx and so on, and truth.npz.
    """
    from bh_solvers.workflows.simulate import write_simulation

    with command_job() as job:
        if job.comm.rank == 0:
            write_simulation(output, options, overwrite, job.display)
