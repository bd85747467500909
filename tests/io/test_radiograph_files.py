"""Every form of the same radiographs gives the same volume."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import bh_solvers
from bh_solvers.cli.main import run
from bh_solvers.io import window
from tests.tomo.phantom import Pillar
from tests.tomo.radiography import exposed, write_exchange

DEGREES, PILLAR = np.arange(40) * 4.5, Pillar.random(48)
DATA, FLATS, DARKS = exposed(0.04 * np.array([PILLAR.projection((6, 48), a, (2.5, 25)) for a in DEGREES]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("in.h5", DEGREES, DATA, FLATS, DARKS)


def volume(line):
    assert run(["tomo", *line.split(), "-o", "v.h5", "--no-picture", "--threads", "1"]) == 0
    with bh_solvers.load_volume("v.h5") as found:
        assert not found.warnings
        return found.attenuation[:]


def tiffs(folder, **stacks):
    Path(folder).mkdir(exist_ok=True)
    for name, stack in stacks.items():
        for index, image in enumerate(stack):
            tifffile.imwrite(f"{folder}/{name}_{index}.tif", image)


def test_a_folder_of_tiffs():
    tiffs("a", proj=DATA, flat=FLATS, dark=DARKS)
    Path("a/angles.txt").write_text("".join(f"proj_{i}.tif {DEGREES[i]}\n" for i in range(39, -1, -1)))
    np.testing.assert_array_equal(volume("a"), volume("in.h5"))
    tiffs("b", img=DATA), tiffs("open", x=FLATS), tiffs("shut", x=DARKS)
    np.savetxt("theta.csv", DEGREES)
    np.testing.assert_array_equal(
        volume("b --flat open --dark shut/*.tif --angles theta.csv"), volume("in.h5")
    )
    assert run(["tomo", "a", "-o", "a/v.h5", "--tiff"]) == 2


def test_datasets_in_any_hdf5():
    with h5py.File("any.h5", "w") as file:
        file.update({"scan/images": DATA, "open": FLATS, "shut": DARKS, "scan/turn": np.radians(DEGREES)})
        file["scan/turn"].attrs["units"] = "rad"
    found = volume(
        "any.h5 --frames-path /scan/images --flat ::/open --dark any.h5::/shut --angles ::/scan/turn"
    )
    np.testing.assert_allclose(found, volume("in.h5"), atol=1e-6)
    assert run(["tomo", "any.h5", "-o", "any.h5", "--frames-path", "/scan/images", "--overwrite"]) == 2


def test_crop_and_bin_are_those_of_the_counts(monkeypatch):
    def small(images):
        return images[:, 2:6, 2:46].reshape(-1, 2, 2, 22, 2).mean((2, 4), dtype=np.float32)

    write_exchange("small.h5", DEGREES, *map(small, (DATA, FLATS, DARKS)))
    monkeypatch.setattr(window, "_BAND_PIXELS", 1)
    found = volume("in.h5 --crop 2:6,2:47 --bin 2 --pixel-size 1um")
    np.testing.assert_allclose(found, volume("small.h5 --pixel-size 2um"), atol=0.1)


def test_excluded_projections_are_not_used():
    spoilt = DATA.copy()
    spoilt[[0, 7, 8]] = DATA[20, :, ::-1]
    write_exchange("spoilt.h5", DEGREES, spoilt, FLATS, DARKS)
    write_exchange("rest.h5", np.delete(DEGREES, [0, 7, 8]), np.delete(DATA, [0, 7, 8], 0), FLATS, DARKS)
    np.testing.assert_allclose(volume("spoilt.h5 --exclude 0,7-8"), volume("rest.h5"), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"), [({"memory": "1GB", "size": 8}, "--crop or --bin"), ({}, "its disk has")]
)
def test_huge_frames_are_refused_before_one_is_read(options, message, monkeypatch):
    with h5py.File("huge.h5", "w") as file:
        for name in ("data", "data_white"):
            file.create_dataset(f"exchange/{name}", (9, 16384, 16384), "u2", chunks=(1, 64, 64))[0, 0, 0] = 1
    monkeypatch.delattr(window.Window, "counts")
    with pytest.raises(bh_solvers.InputError, match=message):
        bh_solvers.reconstruct_volume("huge.h5", "v.h5", **options)
