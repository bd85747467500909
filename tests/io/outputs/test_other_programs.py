"""Our files, opened by the readers of the programs that they are for."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import bh_solvers
from bh_solvers.errors import InputError
from bh_solvers.io.outputs import tiff_export, zarr_export
from bh_solvers.io.outputs.claims import claimed
from bh_solvers.io.outputs.ptychodus_export import save_product
from bh_solvers.io.outputs.series_file import write_series
from bh_solvers.io.outputs.tiff_export import save_tiff
from bh_solvers.io.outputs.volume_file import write_volume
from tests.full_disk import disk_full_after
from tests.made_results import EVERY_EFFECT, made_result

DELTA = np.random.default_rng(0).random((6, 12, 12), np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with write_volume(
        "volume.h5", DELTA.shape, {"delta": "1"}, pixel_size_m=2e-8, wavelength_m=1e-10, alignment={}
    ) as file:
        file["delta"][...] = DELTA


@pytest.mark.parametrize("kind", ["result", "series", "volume"])
def test_silx_finds_the_image_and_its_axes_in_metres(kind):
    nxdata, result = pytest.importorskip("silx.io.nxdata"), replace(made_result(), pixel_size_m=2e-8)
    bh_solvers.save_result(result, "result.h5")
    with write_series("series.h5", names=["a"], angles_deg=[0.0], probe=result.probe) as series:
        series.add(0, result, result.positions)
    with h5py.File(f"{kind}.h5") as file:
        plot = nxdata.get_default(file)
        assert plot.is_valid and (plot.is_image or plot.is_stack)
        np.testing.assert_array_equal(plot.signal[()], DELTA if kind == "volume" else result.phase)
        for axis in plot.axes:
            assert axis.attrs["units"] == "m" and np.diff(axis) == pytest.approx(2e-8)


def test_ome_zarr_reads_the_pyramid_with_its_scales(monkeypatch):
    reader, io = (pytest.importorskip(f"ome_zarr.{name}") for name in ("reader", "io"))
    monkeypatch.setattr(zarr_export, "_COARSEST", 6)
    path = Path("a.ome.zarr")
    for _ in range(2):
        with claimed({Path("volume.h5"): "volume", path: "Zarr"}, (), overwrite=False):
            zarr_export.export_zarr(bh_solvers.load_volume("volume.h5"), "delta", path)
    (image,) = reader.Reader(io.parse_url(path))()
    np.testing.assert_array_equal(image.data[0], DELTA)
    np.testing.assert_allclose(image.data[1], DELTA.reshape(3, 2, 6, 2, 6, 2).mean((1, 3, 5)), rtol=1e-5)
    scales = [level[0]["scale"] for level in image.metadata["coordinateTransformations"]]
    np.testing.assert_allclose(scales, [[0.02] * 3, [0.04] * 3])
    assert {axis["unit"] for axis in image.metadata["axes"]} == {"micrometer"}
    assert sorted(file.name for file in Path().iterdir()) == ["a.ome.zarr", "volume.h5"]


def test_a_folder_that_is_not_our_zarr_stays():
    Path("a.ome.zarr").mkdir()
    Path("a.ome.zarr/raw").write_text("a user's own")
    outputs = {Path("volume.h5"): "volume", Path("a.ome.zarr"): "Zarr"}
    with pytest.raises(InputError, match="--overwrite"), claimed(outputs, (), overwrite=False):
        pass
    with (
        pytest.raises(InputError, match="holds the input"),
        claimed(outputs, ["a.ome.zarr/raw"], overwrite=True),
    ):
        pass


def test_ptychodus_puts_each_frames_probe_where_we_do():
    io, result = pytest.importorskip("ptychodus.api.io"), made_result(**EVERY_EFFECT)
    save_product(result, "a \udcff", Path("product.h5"))
    product = io.load_product(Path("product.h5"))
    np.testing.assert_array_equal(product.object_.get_array()[0], result.object)
    assert product.metadata.photon_energy_eV == pytest.approx(1.23984198e-6 / result.wavelength_m)
    assert product.metadata.far_field == result.far_field
    for k in (0, 3):
        centre = product.object_.get_geometry().map_coordinates_probe_to_object(product.probe_positions[k])
        corner = np.array([centre.y_px, centre.x_px]) - (np.array(result.probe.shape[1:]) - 1) / 2
        np.testing.assert_allclose(corner, result.positions[k], atol=1e-6)
        first = result.flux[k] ** 0.5 * result.probe[0] + np.tensordot(
            result.eigenprobe_weights[k], result.eigenprobes, 1
        )
        np.testing.assert_allclose(product.probes[k].get_array()[0], first, rtol=1e-4, atol=1e-4)
    with pytest.raises(InputError, match="--energy"):
        save_product(replace(result, wavelength_m=None), "a", Path("product.h5"))


def test_a_tiff_on_a_full_disk_says_so():
    with disk_full_after(3000), pytest.raises(InputError, match="no space is left|too large"):
        save_tiff(np.ones((64, 64)), 1e-8, "a.tif")


@pytest.mark.parametrize("values", [DELTA, DELTA[0]])
def test_a_tiff_beyond_imagejs_limit_is_ome_tiff_with_its_scale(monkeypatch, values):
    monkeypatch.setattr(tiff_export, "_LARGEST_PLAIN_TIFF", 100)
    tiff_export.save_tiff(values, 25e-9, "a.tif")
    with tifffile.TiffFile("a.tif") as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"]) == (pytest.approx(0.025), "µm")
        assert tiff.pages.first.get_resolution("micrometer") == pytest.approx((40, 40))
        np.testing.assert_array_equal(tiff.asarray(), values)


def test_only_the_group_names_the_axes():
    with h5py.File("volume.h5") as file:
        assert "axes" not in file["delta"].attrs and list(file["entry/data"].attrs["axes"]) == list("zyx")
