"""One cone-beam measurement, and writers that save it as each format's own programs lay it out."""

import bz2
import io
from dataclasses import dataclass, replace
from functools import partial

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile

from bh_solvers.acquisition.scan import counts_of

KEV, JOULES, WAVELENGTH = 12.658, 12.658 * 1.602176634e-16, 1.23984198e-9 / 12.658
PITCH, DISTANCE, FOCUS = 55e-6, 1.12, 3.65e-3
PIXEL, EQUIVALENT_DISTANCE = 178.6588e-9, 3.638144e-3
CONE = {"focus_distance": "3.65mm"}
GEOMETRY = CONE | {"energy": "12.658keV", "distance": "1.12m", "pixel_size": "55um"}
DETECTOR = "entry_1/instrument_1/detector_1"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"
ENERGY = "entry_1/instrument_1/source_1/energy"
BASIS = np.array([[0, -PITCH, 0], [-PITCH, 0, 0]])


@dataclass(frozen=True)
class Measurement:
    """y and x are the window's row and column in metres."""

    frames: np.ndarray
    bad: np.ndarray
    y: np.ndarray
    x: np.ndarray

    @property
    def translation(self):
        return np.stack([self.x, self.y, 0 * self.x], axis=1)

    def marked(self, dtype, marker):
        frames = self.frames.astype(dtype)
        frames[:, self.bad] = marker
        return frames


def small(count=12, shape=(12, 16), seed=0):
    rng = np.random.default_rng(seed)
    bad = np.zeros(shape, bool)
    bad[1, 2] = bad[7, 3] = True
    y, x = rng.uniform(-4, 4, (2, count)) * PIXEL
    return Measurement(rng.poisson(200, (count, *shape)).astype(np.int32), bad, y, x)


def p25(shared):
    with h5py.File(shared / "data" / "p25_near_field.cxi") as file:
        x, y, _ = file[TRANSLATION][()].astype(float).T
        return Measurement(file[f"{DETECTOR}/data"][()], file[f"{DETECTOR}/mask"][()] != 0, y, x)


def counts(scan):
    values = counts_of(scan.frames[:])
    return values if scan.mask is None else np.where(scan.mask, values, np.nan)


def assert_same_scan(scan, measurement):
    np.testing.assert_array_equal(counts(scan), measurement.marked(np.float32, np.nan))
    windows = np.stack([measurement.y, measurement.x], axis=1) / PIXEL
    np.testing.assert_allclose(scan.positions - scan.positions[0], windows - windows[0], atol=2e-3)
    lengths = scan.pixel_size_m, scan.distance_m, scan.wavelength_m
    np.testing.assert_allclose(lengths, (PIXEL, EQUIVALENT_DISTANCE, WAVELENGTH), rtol=1e-5)
    assert not scan.far_field


def write(path, contents):
    """A value is data, a link, (data, units), a dict of create_dataset's arguments, or None for nothing."""
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            if value is None:
                continue
            if "@" in name:
                file[name.split("@")[0] or "/"].attrs[name.split("@")[1]] = value
            elif isinstance(value, dict):
                file.create_dataset(name, **value)
            elif isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            elif isinstance(value, tuple):
                file[name] = value[0]
                file[name].attrs["units"] = value[1]
            else:
                file[name] = value
    return path


def table(path, m, header="x (um),y (um)"):
    np.savetxt(path, np.stack([m.x, m.y], axis=1) * 1e6, delimiter=",", header=header, comments="")
    return path


def cxi(folder, m, changes=(), name="scan.cxi", **detector):
    fields = {"data": m.frames, "mask": m.bad.astype("u4"), "distance": DISTANCE}
    fields |= {"x_pixel_size": PITCH, "y_pixel_size": PITCH} | detector
    contents = {"cxi_version": 160, ENERGY: JOULES, TRANSLATION: m.translation}
    contents |= {f"{DETECTOR}/{key}": value for key, value in fields.items()}
    return write(folder / name, contents | dict(changes)), CONE


def cxi_marked(folder, m, dtype, marker):
    return cxi(folder, m, data=m.marked(dtype, marker), mask=None)


def cxi_turned(folder, m, transpose, rows, columns):
    def stored(images):
        images = images[..., ::rows, ::columns]
        return images.swapaxes(-1, -2) if transpose else images

    basis = (BASIS * [[rows], [columns]])[:: -1 if transpose else 1]
    return cxi(folder, m, data=stored(m.frames), mask=stored(m.bad), basis_vectors=basis)


def cxi_units(folder, m):
    changes = {ENERGY: ([KEV * 1e3], np.bytes_(b"eV")), TRANSLATION: (m.translation * 1e6, "μm")}
    pixel = (np.full((1, 1), 55.0), np.array(["µm".encode("latin-1")]))
    return cxi(folder, m, changes, distance=("1120", "mm"), x_pixel_size=pixel, y_pixel_size=(55, "microns"))


def cxi_virtual(folder, m):
    layout, half = h5py.VirtualLayout(m.frames.shape, m.frames.dtype), len(m.frames) // 2
    for i, part in enumerate((slice(half), slice(half, None))):
        write(folder / f"part{i}.h5", {"data": {"data": m.frames[part], **hdf5plugin.Bitshuffle()}})
        layout[part] = h5py.VirtualSource(f"part{i}.h5", "data", m.frames[part].shape)
    return cxi(folder, m, data=layout)


def nxcxi(folder, m):
    changes = {
        "cxi_version": "",
        "entry_1/definition": "NXcxi_ptycho",
        "entry_1/instrument_1/beam_1/energy": (KEV, "keV"),
        ENERGY: (3.0, "GeV"),
        TRANSLATION: None,
        "entry_1/sample_1/transformations/x": (m.x.reshape(4, -1) * 1e3, "mm"),
        "entry_1/sample_1/transformations/y": (m.y.reshape(4, -1) * 1e9, "nm"),
    }
    return cxi(folder, m, changes, data=m.frames.reshape(4, -1, *m.bad.shape))


def diamond_raster(folder, m):
    """CXI's detector_1 has flattened frames; the NXdetector beside it has the raster and the pixel size."""
    other = "entry_1/instrument_1/detector"
    changes = {
        "entry_1/definition": "NXptycho",
        "entry_1/instrument_1/beam_1/energy": (KEV, "keV"),
        f"{other}/data": m.frames.reshape(4, -1, *m.bad.shape),
        f"{other}/x_pixel_size": (PITCH, "m"),
        f"{other}@NX_class": "NXdetector",
    }
    return cxi(folder, m, changes, x_pixel_size=None, y_pixel_size=None)


def nxcreator(folder, m, entry="entry", detector="detector", degrees=0.0):
    """Groups without CXI's suffixes, and a horizontal stage on a rotation stage on a vertical one."""
    contents = {
        "definition": "NXptycho",
        "instrument/beam/energy": (KEV * 1e3, "eV"),
        f"instrument/{detector}/data": (m.marked("i4", -1), "counts"),
        f"instrument/{detector}/distance": (DISTANCE * 100, "cm"),
        f"instrument/{detector}/x_pixel_size": (55, "µm"),
        f"instrument/{detector}@NX_class": "NXdetector",
    }
    for name, value, kind, vector, carrier in (
        ("coarse", (3.0, "mm"), "translation", [1, 0, 0], "."),
        ("vertical", (m.y, "m"), "translation", [0, 1, 0], "."),
        ("rotation", (degrees, "deg"), "rotation", [0, 1, 0], "vertical"),
        ("horizontal", (m.x * 1e6 / np.cos(np.radians(degrees)), "um"), "translation", [1, 0, 0], "rotation"),
    ):
        axis = f"sample/transformations/{name}"
        contents |= {axis: value, f"{axis}@transformation_type": kind, f"{axis}@vector": vector}
        contents[f"{axis}@depends_on"] = carrier
    contents = {f"{entry}/{name}": value for name, value in contents.items()}
    return write(folder / "scan.nxs", contents | {f"{entry}@NX_class": "NXentry"}), CONE


def ptyd(folder, m, linked=False):
    contents = {"meta/energy": KEV, "meta/distance": DISTANCE, "meta/psize": [PITCH, PITCH]}
    for k, part in enumerate(np.array_split(np.arange(len(m.frames)), 12)):
        chunk = {"data": m.frames[part], "positions": np.stack([m.y, m.x], axis=1)[part]}
        chunk["weights"] = np.zeros(0) if linked else np.repeat([1.0 - m.bad], len(part), axis=0)
        if linked:
            write(folder / f"scan.ptyd.part{k:03d}", chunk)
            contents[f"chunks/{k}"] = h5py.ExternalLink(f"elsewhere/scan.ptyd.part{k:03d}", "/")
        else:
            contents |= {f"chunks/{k}/{name}": value for name, value in chunk.items()}
    return write(folder / "scan.ptyd", contents | {"meta/weight2d": ~m.bad if linked else None}), CONE


def ptylab(folder, m):
    # Orientation 6 transposes, then reverses the rows.
    stored = m.marked("f4", np.nan)[:, ::-1].swapaxes(1, 2)
    contents = {"ptychogram": stored, "encoder": np.stack([m.y, m.x]), "orientation": [[6]]}
    contents |= {"wavelength": [[WAVELENGTH]], "dxd": [[PITCH]], "zo": [DISTANCE]}
    return write(folder / "scan.hdf5", contents), CONE


def product(m):
    return {
        "probe_position_x_m": m.x,
        "probe_position_y_m": m.y,
        "probe_position_indexes": np.arange(len(m.x)),
        "object": np.ones((1, 4, 4), "c8"),
        "object@pixel_height_m": PIXEL,
        "object@pixel_width_m": PIXEL,
        "@photon_energy_eV": KEV * 1e3,
        "@detector_object_distance_m": DISTANCE,
        "@focus_object_distance_m": -FOCUS,
        "@far_field": False,
    }


def ptychodus(folder, m, changes=()):
    contents = {"patterns": m.frames, "indexes": np.arange(len(m.x)), "bad_pixels": m.bad}
    contents |= {f"patterns@detector_pixel_{side}_m": PITCH for side in ("height", "width")}
    write(folder / "product.h5", product(m) | dict(changes))
    return write(folder / "diffraction.h5", contents), {}


def ptychi(folder, m):
    write(folder / "scan_dp.hdf5", {"dp": m.marked("f4", -1)})
    return write(folder / "scan_para.hdf5", product(m)), {}


def nxtomo_entry(m, entry="entry0000", angles=0.0):
    """Two darks, a flat and an alignment frame come before the data."""
    extra = np.array([3, 5, 900, 77], "u2")[:, None, None] * np.ones(m.bad.shape, "u2")
    contents = {
        "definition": "NXtomo",
        "instrument/detector/data": np.concatenate([extra, m.marked("u2", 65535)]),
        "instrument/detector/image_key": np.r_[2, 2, 1, 0, np.zeros(len(m.x), int)],
        "instrument/detector/image_key_control": np.r_[2, 2, 1, -1, np.zeros(len(m.x), int)],
        "instrument/detector/x_pixel_size": 55.0,
        "instrument/detector/y_pixel_size": 55.0,
        "instrument/detector/distance": 1120.0,
        "instrument/source/distance": -3.65,
        "beam/incident_energy": KEV,
        "sample/x_translation": np.r_[np.full(4, 9.0), -m.x * 1e3],
        "sample/y_translation": np.r_[np.full(4, 9.0), m.y * 1e3],
        "sample/rotation_angle": np.r_[np.zeros(4), np.broadcast_to(angles, len(m.x))],
    }
    return {f"{entry}/{name}": value for name, value in contents.items()}


def nxtomo(folder, m):
    return write(folder / "scan.nx", nxtomo_entry(m)), {}


def id16a(folder, m, frames="measurement/data", header="instrument/Frelon/header", as_group=True):
    motors = {"spy": " ".join(map(str, -m.x * 1e6)), "spz": " ".join(map(str, m.y * 1e6))}
    contents = {f"entry_0000/{frames}": m.marked("u2", 65535)}
    if as_group:
        contents |= {f"entry_0000/{header}/{name}": np.bytes_(text) for name, text in motors.items()}
    else:
        contents[f"entry_0000/{header}"] = "".join(f"{name} = {text} ;\n" for name, text in motors.items())
    return write(folder / "scan.h5", contents), GEOMETRY


def eiger(folder, m):
    contents = {
        "entry/instrument/beam/incident_wavelength": (WAVELENGTH * 1e10, np.bytes_(b"angstrom")),
        "entry/instrument/detector/detector_distance": (DISTANCE, "m"),
        "entry/instrument/detector/x_pixel_size": (PITCH, "m"),
        "entry/instrument/detector/detectorSpecific/pixel_mask": np.where(m.bad, 2, 1 << 31).astype("u4"),
    }
    for i, part in enumerate(np.array_split(m.frames.astype("u4"), 3), 1):
        write(folder / f"s_data_{i:06d}.h5", {"entry/data/data": {"data": part, **hdf5plugin.Bitshuffle()}})
        contents[f"entry/data/data_{i:06d}"] = h5py.ExternalLink(f"s_data_{i:06d}.h5", "/entry/data/data")
    return write(folder / "s_master.h5", contents), CONE | {"positions": table(folder / "xy.csv", m)}


def any_hdf5(folder, m):
    contents = {"a/images": m.frames, "a/other": m.frames[:2], "a/bad": m.bad}
    contents |= {"m/h": (m.x * 1e6, "um"), "m/v": (m.y * 1e3, "mm")}
    options = {"frames_path": "/a/images", "positions_path": "/m/h,/m/v", "mask": "::/a/bad"}
    return write(folder / "scan.dat", contents), GEOMETRY | options


def edf_folder(folder, m):
    fabio = pytest.importorskip("fabio")
    for k, frame in enumerate(m.marked("u2", 65535)):
        header = {"motor_mne": "sx spy spz", "motor_pos": f"1 {-m.x[k] * 1e6} {m.y[k] * 1e6}"}
        fabio.edfimage.EdfImage(frame, header).write(str(folder / f"star_{k}.edf"))
    return folder, GEOMETRY


def tiff_folder(folder, m):
    for k, frame in enumerate(m.frames):
        tifffile.imwrite(folder / f"star_{k}.tif", frame)
    tifffile.imwrite(folder / "mask.tif", m.bad.astype("u1"))
    table(folder / "positions.csv", m)
    return folder, GEOMETRY


def tiff_stack(folder, m):
    tifffile.imwrite(folder / "stack", m.marked("i4", -2), byteorder=">", compression="zlib")
    return folder / "stack", GEOMETRY | {"positions": table(folder / "xy.txt", m, ""), "position_unit": "um"}


def npy(folder, m, order="C"):
    np.save(folder / "frames.npy", np.asarray(m.frames, ">i4", order=order))
    np.save(folder / "mask.npy", m.bad)
    np.save(folder / "positions.npy", np.stack([m.y, m.x], axis=1))
    sides = {"mask": folder / "mask.npy", "positions": folder / "positions.npy"}
    return folder / "frames.npy", GEOMETRY | sides


def npz(folder, m, save=np.savez, compress=bytes):
    content = io.BytesIO()
    geometry = {"wavelength": WAVELENGTH, "pixel": PIXEL, "distance": EQUIVALENT_DISTANCE}
    save(content, frames=m.frames, positions=np.stack([m.y, m.x], axis=1) / PIXEL, mask=~m.bad, **geometry)
    (folder / "scan.npz").write_bytes(compress(content.getvalue()))
    return folder / "scan.npz", {}


FORMS = {
    "cxi": cxi,
    "cxi from cdtools": lambda f, m: cxi(f, m, basis_vectors=BASIS.T, x_pixel_size=None, y_pixel_size=None),
    "cxi from pynx": lambda f, m: cxi(f, m, {TRANSLATION: m.translation.T, "@creator": "PyNX"}),
    "cxi signal bit": lambda f, m: cxi(f, m, mask=np.where(m.bad, 0x1002, 0x1000).astype("u4")),
    "cxi units": cxi_units,
    "cxi stage offset": lambda f, m: cxi(f, replace(m, x=m.x + 0.031, y=m.y - 0.012)),
    "cxi raster": lambda f, m: cxi(
        f, m, {TRANSLATION: m.translation.reshape(4, -1, 3)}, data=m.frames.reshape(4, -1, *m.bad.shape)
    ),
    "cxi bitshuffle": lambda f, m: cxi(f, m, data={"data": m.frames, **hdf5plugin.Bitshuffle()}),
    "cxi lz4": lambda f, m: cxi(f, m, data={"data": m.frames, **hdf5plugin.LZ4()}),
    "cxi virtual": cxi_virtual,
    **{
        f"cxi {dtype} marked {marker}": partial(cxi_marked, dtype=dtype, marker=marker)
        for dtype, marker in [(">u2", 65535), ("u4", 2**32 - 1), (">i4", -2), ("f4", -1), (">f8", np.nan)]
    },
    **{
        f"cxi turned {transpose} {rows} {columns}": partial(
            cxi_turned, transpose=transpose, rows=rows, columns=columns
        )
        for transpose in (False, True)
        for rows in (1, -1)
        for columns in (1, -1)
    },
    "nxcxi_ptycho": nxcxi,
    "diamond raster": diamond_raster,
    "nxcreator": nxcreator,
    "nxcreator numbered, turned": partial(nxcreator, entry="entry_1", detector="detector2", degrees=40.0),
    "ptyd": ptyd,
    "ptyd linked": partial(ptyd, linked=True),
    "ptylab": ptylab,
    "ptychodus": ptychodus,
    "pty-chi": ptychi,
    "nxtomo": nxtomo,
    "nxtomo subentry": lambda f, m: (write(f / "scan.nxs", nxtomo_entry(m, "entry1/tomo_entry")), {}),
    "id16a": id16a,
    "id16a instrument/pcie": partial(id16a, frames="instrument/PCIe/data", header="instrument/PCIe/header"),
    "id16a pcie": partial(
        id16a, frames="ESRF-ID16A/PCIe/data", header="ESRF-ID16A/PCIe/header", as_group=False
    ),
    "eiger": eiger,
    "any hdf5": any_hdf5,
    "edf folder": edf_folder,
    "tiff folder": tiff_folder,
    "tiff stack": tiff_stack,
    "npy": npy,
    "npy fortran": partial(npy, order="F"),
    "npz": npz,
    "npz compressed": partial(npz, save=np.savez_compressed),
    "npz.bz2": partial(npz, compress=partial(bz2.compress, compresslevel=1)),
}
