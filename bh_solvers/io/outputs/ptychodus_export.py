"""A result as a Ptychodus product, in the layout that Ptychodus 1.7 reads."""

from pathlib import Path

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.hdf5 import as_strings, writing
from bh_solvers.model.stages.slices.gap import SPACING
from bh_solvers.quantities import HC_KEV_M


def require_geometry(item: Result | Scan) -> None:
    if not (item.pixel_size_m and item.wavelength_m and item.distance_m):
        raise InputError("a Ptychodus product needs the geometry: give --energy, --distance and --pixel-size")


def save_product(result: Result, name: str, path: Path) -> None:
    """A cone beam is stored as its equivalent parallel beam. Ptychodus has no place for a background."""
    require_geometry(result)
    pixel, (modes, *window) = result.pixel_size_m, result.probe.shape
    assert pixel and result.wavelength_m
    layers = result.object[None] if result.slices is None else result.slices
    # Its positions are of the probe's centre, from the object's.
    y, x = (pixel * (result.positions + (np.array(window) - result.object.shape) / 2)).T
    count = 0 if result.eigenprobes is None else len(result.eigenprobes)
    probes = np.zeros((1 + count, modes, *window), np.complex64)
    probes[0], probes[1:, 0] = result.probe, 0 if result.eigenprobes is None else result.eigenprobes
    with writing(path, "Ptychodus product") as file:
        file.attrs.update(
            name=as_strings([name])[0],
            comments="\n".join(as_strings([*result.notes, *result.warnings])),
            detector_object_distance_m=result.distance_m,
            photon_energy_eV=1e3 * HC_KEV_M / result.wavelength_m,
            probe_photon_count=float(np.vdot(result.probe, result.probe).real),
            far_field=result.far_field,
        )
        file["probe_position_indexes"], file["probe_position_y_m"], file["probe_position_x_m"] = (
            np.arange(len(y)),
            y,
            x,
        )
        file["probe"], file["object"] = probes, layers
        for image in ("probe", "object"):
            file[image].attrs.update(pixel_height_m=pixel, pixel_width_m=pixel)
        file["object"].attrs.update(center_x_m=0.0, center_y_m=0.0)
        spacing = result.fitted.get(SPACING, [0.0])[0] * pixel**2 / result.wavelength_m
        file["object_layer_spacing_m"] = np.full(len(layers) - 1, spacing)
        if result.flux is not None:
            more = [] if result.eigenprobe_weights is None else [result.eigenprobe_weights]
            file["opr_weights"] = np.column_stack([np.sqrt(result.flux), *more])
        file["loss_epochs"], file["loss_values"] = np.arange(len(result.misfit)), result.misfit
