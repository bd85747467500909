import h5py
import numpy as np
import pytest

from bh_solvers.errors import InputError
from bh_solvers.io.options import Options
from bh_solvers.io.radiograph_files import read_radiographs
from bh_solvers.io.radiographs import corrected
from bh_solvers.io.window import Window
from tests.tomo.phantom import Pillar
from tests.tomo.radiography import reconstructed

DEGREES, PILLAR = np.arange(40) * 4.5, Pillar.random(48)
TRANSMISSION = np.exp(-0.04 * np.array([PILLAR.projection((3, 48), angle, (1, 25)) for angle in DEGREES]))
# Darks, flats, an invalid frame, projections, flats, projections, flats and an alignment frame.
KEYS = np.repeat([2, 1, 3, 0, 1, 0, 1, -1], [2, 2, 1, 20, 2, 20, 2, 1])
ANGLES = np.zeros(len(KEYS))
ANGLES[KEYS == 0] = DEGREES


def frames():
    """Under a beam that tilts as time goes, so that no single flat serves."""
    time = np.cumsum(KEYS == 0) - 0.5 * (KEYS == 0)
    stack = 2e4 * (1 + 0.01 * time[:, None, None] * np.linspace(-1, 1, 48)) * np.ones((3, 1))
    stack[KEYS == 0] *= TRANSMISSION
    stack[(KEYS == 2) | (KEYS == 3)] = 0
    return np.rint(stack + 100).astype(np.uint16)


def write(path, entry="entry", **changes):
    fields = {
        "definition": "NXtomo",
        "instrument/detector/data": frames(),
        "instrument/detector/image_key": KEYS.clip(0),
        "instrument/detector/image_key_control": KEYS,
        "sample/rotation_angle": (np.radians(ANGLES), "rad"),
    } | {name.replace("__", "/"): value for name, value in changes.items()}
    with h5py.File(path, "a") as file:
        for name, value in fields.items():
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(f"{entry}/{name}", value)
            elif value is not None:
                file[f"{entry}/{name}"] = value[0] if isinstance(value, tuple) else value
                if isinstance(value, tuple):
                    file[f"{entry}/{name}"].attrs["units"] = value[1]
    return path


def read_nxtomo(path):
    return read_radiographs(path, Options())


def images_of(path):
    found = read_nxtomo(path)
    images = corrected(path, found, Window.of(found.frames.shape[1:], None, 1, found.orientation))
    return np.array([images.image(i) for i in range(len(found.frames))])


def assert_read_right(path):
    found = read_nxtomo(path)
    np.testing.assert_allclose(found.angles, DEGREES, atol=1e-4)
    np.testing.assert_allclose(images_of(path), TRANSMISSION, atol=1e-3)
    return found


@pytest.mark.parametrize("entry", ["entry0000", "entry1/tomo_entry"])
def test_keys_units_and_series_of_flats_are_obeyed(tmp_path, entry):
    assert assert_read_right(write(tmp_path / "a.nx", entry)).warnings == ()


def test_a_file_from_the_nxtomo_package_gives_the_true_volume(tmp_path):
    nxtomo = pytest.importorskip("nxtomo")
    units = pytest.importorskip("pint").get_application_registry()
    entry = nxtomo.NXtomo()
    entry.instrument.detector.data, entry.instrument.detector.image_key_control = frames(), KEYS.tolist()
    entry.instrument.detector.x_pixel_size = 6.5 * units.micrometer
    entry.sample.rotation_angle = ANGLES * units.degree
    entry.save(str(tmp_path / "a.nx"), "entry0000")
    assert assert_read_right(tmp_path / "a.nx").object_pixel_m == pytest.approx(6.5e-6)
    volume = reconstructed(tmp_path / "a.nx")[0]
    assert np.median(volume[PILLAR.density(3, 48) == 1]) == pytest.approx(0.04, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "pixel"),
    [
        ({}, 5e-5),
        ({"instrument__detector__x_pixel_size": 50.0}, None),
        ({"instrument__detector__x_pixel_size": (50.0, "pixels")}, None),
        ({"sample__x_pixel_size": (20, "nm")}, 2e-8),
        ({"instrument__source__distance": (-10, "mm"), "instrument__detector__distance": (0.99, "m")}, 5e-7),
    ],
)
def test_the_pixel_is_the_one_at_the_sample_and_no_unit_is_guessed(tmp_path, changes, pixel):
    path = write(tmp_path / "a.nx", **{"instrument__detector__x_pixel_size": (50, "um")} | changes)
    assert read_nxtomo(path).object_pixel_m == pytest.approx(pixel)


def test_masked_pixels_are_not_used_and_other_entries_are_named(tmp_path):
    mask = np.zeros((3, 48), int)
    mask[1, 7] = 2
    found = read_nxtomo(
        write(write(tmp_path / "a.nx", "entry2", instrument__detector__pixel_mask=mask), "entry10")
    )
    np.testing.assert_array_equal(np.isnan(images_of(tmp_path / "a.nx")[5]), mask > 0)
    assert "entry10" in found.warnings[0]


def test_a_lost_virtual_source_is_named(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["data"] = frames()
    layout = h5py.VirtualLayout(frames().shape, np.uint16)
    layout[:] = h5py.VirtualSource("raw.h5", "data", frames().shape)
    assert_read_right(write(tmp_path / "a.nx", instrument__detector__data=layout))
    (tmp_path / "raw.h5").unlink()
    with pytest.raises(InputError, match=r"raw\.h5 is missing"):
        read_nxtomo(tmp_path / "a.nx")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instrument__detector__image_key_control": KEYS[1:]}, "50 frames but 49 values"),
        ({"instrument__detector__image_key_control": 0 * KEYS + 1}, "no projections"),
        ({"sample__rotation_angle": ANGLES[:7]}, "7 angles for 40 projections"),
    ],
)
def test_files_that_contradict_themselves_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        reconstructed(write(tmp_path / "a.nx", **changes))
