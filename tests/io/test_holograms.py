"""Both generations of ID16A's layouts, with the geometry of a real scan."""

import shutil

import h5py
import numpy as np
import pytest

from bh_solvers import InputError
from bh_solvers.io.holograms import are_holograms, read_holograms

KEV, L, PIXEL = 17.1, 1.2129965, 1.47601e-6
Z = np.array([6.1635, 6.4280, 7.4856, 9.6817]) * 1e-3
BIN, COUNT, SIDE = 128, 8, 32  # of 4096² frames
DEGREES = np.r_[np.arange(COUNT) * 180 / COUNT, 180, 90, 0]
RNG = np.random.default_rng(0)
FRAMES = RNG.integers(500, 900, (4, COUNT + 3, SIDE, SIDE), np.uint16)
MOVES = RNG.uniform(-2, 2, (4, COUNT + 3, 2))
"""The sample's (horizontal, vertical), in detector pixels."""
DARK, FLAT = np.full((SIDE, SIDE), 100, np.uint16), np.full((SIDE, SIDE), 1100, np.uint16)


def nxtomo(path, j, *, entry="entry0000", marked=True, scaled=False, kev=KEV, length=L, degrees=DEGREES):
    def padded(values):
        return np.r_[np.zeros(4), values, np.zeros(2)]

    pixel = BIN * PIXEL * Z[j] / L
    keys = np.repeat([2, 1, 0, -1, 1], [2, 2, len(degrees) - 3, 3, 2])
    moves = MOVES[j, : len(degrees)] * pixel * 1e3 + 7 * j  # with a coarse stage
    values = {
        "instrument/beam/incident_energy": (kev, "keV"),
        "instrument/detector/distance": (Z[j] * (L - Z[j]) / L, "m")
        if scaled
        else (1e3 * (length - Z[j]), "mm"),
        "instrument/detector/x_pixel_size": (pixel, "m") if scaled else (BIN * PIXEL * 1e6, "um"),
        "sample/rotation_angle": (padded(degrees), "degree"),
        "sample/x_translation": (padded(moves[:, 0]), "mm"),
        "sample/y_translation": (padded(-moves[:, 1]), "mm"),
    } | ({} if scaled else {"instrument/source/distance": (-1e3 * Z[j], "mm")})
    with h5py.File(path, "a") as file:
        group = file.create_group(entry)
        group["definition"] = "NXtomo"
        group["instrument/detector/data"] = [DARK, DARK, FLAT, FLAT, *FRAMES[j, : len(degrees)], FLAT, FLAT]
        group["instrument/detector/image_key"] = keys.clip(0)
        if marked:
            group["instrument/detector/image_key_control"] = keys
        for name, (value, unit) in values.items():
            group[name] = value
            group[name].attrs["units"] = unit
    return path


def edf_folder(root, j, early):
    edf = pytest.importorskip("fabio.edfimage")
    folder = root / f"ref_dark_{j + 1}_"  # A sample may have any name.
    folder.mkdir()
    images = {f"dark{'end' * early}{i:04d}": DARK for i in range(2)} | {"dark": 0 * DARK, "refHST0000": DARK}
    for i, before in np.ndindex(2, 2):
        images["ref{:04d}_{:04d}".format(*(i, before * COUNT)[:: 1 if early else -1])] = FLAT
    for name, image in images.items():
        edf.EdfImage(image).write(folder / f"{name}.edf")
    for k, frame in enumerate(FRAMES[j]):
        header = {"motor_mne": "somega", "motor_pos": f"{DEGREES[k]}"}
        edf.EdfImage(frame, header).write(folder / f"{folder.name}{k:04d}.edf")
    info = {"TOMO_N": COUNT, "REF_N": 2, "DARK_N": 2, "ScanRange": 180, "Energy": KEV}
    info |= {"Distance": 1e3 * (Z[j] if early else L - Z[j]), "Optic_used": BIN * PIXEL * 1e6}
    info["PixelSize"] = f"{BIN * PIXEL * 1e6 * Z[j] / L:.6g}"
    (folder / f"{folder.name}.info").write_text("".join(f"{key}= {value}\n" for key, value in info.items()))
    table = (
        folder / "correct.txt" if early else root / "ref_dark" / "projections" / f"ref_dark_{j + 1:04d}.txt"
    )
    table.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(table, MOVES[j])
    return folder


LAYOUTS = {
    "NXtomo": lambda root, j: nxtomo(root / f"{9 - j}.nx", j),
    "one file": lambda root, j: nxtomo(root / "all.nx", j, entry=f"entry{j:04d}"),
    "edf2nx": lambda root, j: nxtomo(root / f"{j}.nx", j, scaled=True),
    "early EDF": lambda root, j: edf_folder(root, j, True),
    "late EDF": lambda root, j: edf_folder(root, j, False),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_real_scans_geometry_and_no_retakes(tmp_path, layout):
    paths = list({LAYOUTS[layout](tmp_path, j) for j in range(4)})
    assert are_holograms(paths)
    found = read_holograms(paths)
    pixels = [plane.pixel_size_m * 1e9 / BIN for plane in found.planes]
    assert pixels == pytest.approx([7.500, 7.822, 9.109, 11.781], rel=1e-4)
    assert [1e3 * plane.distance_m for plane in found.planes] == pytest.approx(
        [6.1322, 6.3939, 7.4394, 9.6044], rel=1e-4
    )
    assert found.fresnels * BIN**2 == pytest.approx([7904, 7578, 6501, 5017], rel=2e-4)
    assert found.angles == pytest.approx(DEGREES[:COUNT]) and found.flats == (4,) * 4
    assert np.array_equal(found.counts(5, found.darks()), FRAMES[:, 5] - 100)
    moves = MOVES[:, :COUNT] - MOVES[:, :COUNT].mean(1, keepdims=True)
    assert found.windows == pytest.approx(
        -(moves[..., ::-1] * (Z / Z[0])[:, None, None]).swapaxes(0, 1), abs=1e-3
    )


def test_unmarked_retakes_that_turn_back_are_left_out(tmp_path):
    found = read_holograms([nxtomo(tmp_path / "a.nx", 0, marked=False)])
    assert found.angles == pytest.approx(DEGREES[:-2]) and "2 frames are retakes" in found.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kev": 17.2}, "b.nx has an energy of 17.2 keV, and a.nx 17.1 keV"),
        ({"length": 1.25}, "b.nx has 1.25 m from the focus to the detector, and a.nx 1.21"),
        ({"degrees": DEGREES[1:]}, "b.nx has 7 angles, and a.nx 8"),
        ({"degrees": -DEGREES}, "b.nx has frame 7 at the angle -157.5°, and a.nx at 157.5°"),
        ({"degrees": 0 * DEGREES}, "b.nx does not hold one frame at each angle"),
        ({"j": 0}, "at the same distance"),
    ],
)
def test_planes_that_disagree_are_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read_holograms([nxtomo(tmp_path / "a.nx", 0), nxtomo(tmp_path / "b.nx", **{"j": 1} | change)])


def test_ptychographic_scans_are_not_taken_for_planes(tmp_path):
    jitter = RNG.uniform(0, 0.01, len(DEGREES))
    for name, degrees in {
        "one": 30 + jitter,
        "series": np.repeat([0, 60, 120, 180], 3)[:-1] + jitter,
    }.items():
        assert not are_holograms([nxtomo(tmp_path / f"{name}.nx", 0, degrees=degrees)])
    planes = [nxtomo(tmp_path / f"{j}.nx", j) for j in range(2)]
    assert are_holograms(planes, np.arange(COUNT)) and not are_holograms(planes, [0, 90])
    assert read_holograms(planes, 2 * np.arange(COUNT)).angles[-1] == 2 * (COUNT - 1)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("ref_dark_1_0003.edf", None, "lacks frame 3 of the 8"),
        ("correct.txt", lambda text: text[: text.index("\n")], "two numbers for each of the 8 frames"),
        ("ref_dark_1_.info", lambda text: text.replace("Optic_used", "Optic"), "no value for Optic_used"),
        ("ref_dark_1_.info", lambda text: text.replace("17.1", "17,1"), "Energy must be a plain number"),
        ("ref_dark_1_.info", lambda text: text + "Energy= 33\n", "several values for Energy"),
    ],
)
def test_a_damaged_folder_is_refused_by_name(tmp_path, name, damage, message):
    folder = edf_folder(tmp_path, 0, True)
    if damage:
        (folder / name).write_text(damage((folder / name).read_text()))
    else:
        shutil.move(folder / name, tmp_path)
    with pytest.raises(InputError, match=message):
        read_holograms([folder])
