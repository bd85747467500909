"""A stack as NeXus NXstxm, the layout of a scanning transmission X-ray microscope, which MANTiS reads."""

from pathlib import Path

import h5py
import numpy as np

from bh_solvers.io.outputs.hdf5 import as_strings, writing
from bh_solvers.io.outputs.stack_file import Stack


def export_nxstxm(stack: Stack, path: Path) -> None:
    """The transmitted intensity, 1 in the air, of the scans that are done and by rising energy.

    The scans must have an energy and a pixel size. MANTiS takes no NaN, so what is not lit reads as air.
    """
    assert stack.pixel_size_m
    order = sorted(stack.done, key=lambda index: stack.energies_kev[index])
    count, (rows, columns) = len(order), stack.phase.shape[1:]
    with writing(path, "NXstxm") as file:
        entry = _group(file, "entry1", "NXentry")
        # MANTiS reads the first item of each text, and decodes the names of the axes from bytes.
        entry["definition"], entry["title"] = np.array([b"NXstxm"]), as_strings([stack.path.name])
        entry["notes"] = as_strings([f"Warning: {text}" for text in stack.warnings])
        data = _group(entry, "counter0", "NXdata")
        file.attrs["default"], entry.attrs["default"] = "entry1", "counter0"
        axes = {
            "energy": (1e3 * stack.energies_kev[order], "eV"),
            "sample_y": (1e6 * stack.pixel_size_m * np.arange(rows), "um"),
            "sample_x": (1e6 * stack.pixel_size_m * np.arange(columns), "um"),
        }
        data.attrs.update(signal="data", axes=np.array(list(axes), "S"))
        for number, (name, (values, unit)) in enumerate(axes.items()):
            data.create_dataset(name, data=values).attrs.update(units=unit, axis=number + 1)
            data.attrs[f"{name}_indices"] = number
        data["stxm_scan_type"] = np.array([b"sample image stack"])
        # The images are normalised already, so all get the same time to be divided by.
        data.create_dataset("count_time", data=np.ones(count)).attrs["units"] = "s"
        images = data.create_dataset("data", (count, rows, columns), "f4")
        for place, index in enumerate(order):
            images[place] = np.exp(-np.nan_to_num(stack.optical_density[index]))


def _group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = kind
    return group
