"""`bh-ptycho simulate`: write a simulated scan, or a rotation series, with its truth."""

import shlex
from pathlib import Path
from typing import Any

import click

from bh_solvers.cli.run_options import FILE
from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import check_output, check_outputs, make_folder, replacing
from bh_solvers.quantities import format_bytes
from bh_solvers.report.progress import Display

_SCAN_ONLY = ("flat", "far_field", "modes", "probe_variation", "flux_drift", "background")
_SERIES_ONLY = ("jitter", "axis_offset")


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
@click.option("--probe-modes", "modes", type=int, metavar="N", help="Incoherent modes of the beam.")
@click.option("--probe-variation", type=float, metavar="SHARE", help="The probe's rms change over frames.")
@click.option("--flux-drift", type=float, metavar="SHARE", help="The flux's rms change over frames.")
@click.option("--background", type=float, metavar="SHARE", help="An incoherent image, relative to --photons.")
@click.option("--angles", type=int, metavar="N", help="Write a rotation series of N scans over 180°.")
@click.option(
    "--jitter", type=float, metavar="PIXELS", help="The largest move between angles.  [default: 1.5]"
)
@click.option("--axis-offset", type=float, metavar="PIXELS", help="The axis off centre.  [default: 2.3]")
def command(output: Path, **options: Any) -> None:
    """Write a simulated scan or rotation series, with its truth.

    A scan's truth goes to SCAN.truth.npz. With --angles, the folder gets scan_0.cxi, scan_1.cxi and so on,
    angles.txt and truth.npz.
    """
    given = {name: value for name, value in options.items() if value is not None}
    series = "angles" in given
    for option in command.params:
        if option.name in given and option.name in (_SCAN_ONLY if series else _SERIES_ONLY):
            wanted = "a single scan: leave out --angles" if series else "a series: add --angles N"
            raise InputError(f"{option.opts[0]} is for {wanted}")
    if series:
        _write_series(output, given)
    else:
        _write_scan(output, given)


def _write_scan(output: Path, options: dict[str, Any]) -> None:
    check_output(output)
    truth_path = output.with_suffix(".truth.npz")
    check_outputs([output, truth_path])
    from bh_solvers.io.outputs.cxi_writer import save_cxi
    from bh_solvers.simulation.scans import simulate

    size = options.get("size", 256)
    _check_fits(size**2 * (4 * options.get("frames", 100) + 400 * options.get("modes", 1)))
    scan, truth = simulate(**options)
    save_cxi(scan, output)
    region = [(axis.start, axis.stop) for axis in truth.region]
    _save_truth(truth_path, vars(truth) | {"region": region, "pixel_size_m": scan.pixel_size_m})
    count, rows, columns = scan.frames.shape
    flags = " --far-field" if scan.far_field else ""
    Display().say(f"Wrote {output} ({count} frames of {rows} × {columns}) and {truth_path}.")
    Display().say(f"Next: bh-ptycho reconstruct {_quoted(output)}{flags} -o result.h5")


def _write_series(folder: Path, options: dict[str, Any]) -> None:
    from bh_solvers.io.outputs.cxi_writer import save_cxi
    from bh_solvers.simulation.rotation import simulate_series
    from bh_solvers.simulation.scans import PIXEL_SIZE_M

    size = options.get("size", 128)
    _check_fits(size**2 * (12 * size + 4 * options.get("frames", 16)) + 1000 * options["angles"])
    series = simulate_series(**options)
    make_folder(folder)
    scans = [folder / f"scan_{index}.cxi" for index in range(len(series))]
    angles_path, truth_path = folder / "angles.txt", folder / "truth.npz"
    check_outputs([*scans, angles_path, truth_path])
    if stale := sorted(set(folder.glob("scan_*.cxi")) - set(scans)):
        raise InputError(f"{stale[0]} would be taken for a part of the new series: choose an empty folder")
    display = Display()
    with display.task("angle", len(scans)) as update:
        for index, path in enumerate(scans):
            save_cxi(series.scan(index), path)
            update(index + 1, path.name)
    with replacing(angles_path) as temporary:
        temporary.write_text("".join(f"{angle:.6f}\n" for angle in series.angles))
    volumes = {"delta": series.delta(), "beta": series.beta(), "pixel_size_m": PIXEL_SIZE_M}
    _save_truth(truth_path, volumes | {"offsets": series.offsets, "probe": series.probe})
    display.say(f"Wrote {len(scans)} scans, {angles_path.name} and {truth_path.name} in {folder}.")
    display.say(
        f"Next: bh-ptycho series {_quoted(folder)}/scan_*.cxi --angles {_quoted(angles_path)} -o series.h5"
    )


def _check_fits(needed: int) -> None:
    from bh_solvers.ptycho.memory import available_memory

    if needed > (free := available_memory()):
        needed = min(needed, 10**300)  # what a float holds
        raise InputError(
            f"this simulation needs about {format_bytes(needed)}, and {format_bytes(free)} are free: "
            "lower --size or --frames"
        )


def _save_truth(path: Path, arrays: dict[str, Any]) -> None:
    import numpy as np

    present = {name: array for name, array in arrays.items() if array is not None}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=1, **present)


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))
