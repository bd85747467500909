"""Files written by the formats' own programs. Each test is skipped where its writer is not installed."""

import numpy as np
import pytest

from bh_solvers.io.loading import find_scans, load
from tests.io import scan_forms as forms
from tests.io.scan_forms import assert_same_scan, small


def test_cdtools(tmp_path):
    datasets = pytest.importorskip("cdtools.datasets")
    m = small()
    dataset = datasets.Ptycho2DDataset(
        -m.translation,  # CDTools keeps the probe's motion, and negates it to save the sample's
        m.frames.astype("f4"),
        wavelength=forms.WAVELENGTH,
        detector_geometry={"distance": forms.DISTANCE, "basis": forms.BASIS.T},
        mask=~m.bad,
        background=np.full(m.bad.shape, 2.0),
    )
    dataset.to_cxi(str(tmp_path / "scan.cxi"))
    scan = load(tmp_path / "scan.cxi", **forms.CONE)
    assert_same_scan(scan, m)
    assert (scan.dark == 2).all()


def test_nxtomo(tmp_path):
    nxtomo = pytest.importorskip("nxtomo")
    units = pytest.importorskip("pint").get_application_registry()
    first, second = small(), small(seed=1)
    entry = nxtomo.NXtomo()
    entry.instrument.beam.incident_energy = forms.KEV * units.keV
    entry.instrument.source.distance = -3.65 * units.mm
    detector = entry.instrument.detector
    flat = np.full((1, *first.bad.shape), 900, "u2")
    detector.data = np.concatenate([flat, first.marked("u2", 65535), second.marked("u2", 65535)])
    detector.image_key_control = [1] + [0] * 24
    detector.x_pixel_size = detector.y_pixel_size = 55 * units.micrometer
    detector.distance = 1.12 * units.m
    entry.sample.x_translation = -np.r_[0, first.x, second.x] * 1e3 * units.mm
    entry.sample.y_translation = np.r_[0, first.y, second.y] * 1e6 * units.micrometer
    entry.sample.rotation_angle = np.repeat([0.0, 0.0, 90.0], [1, 12, 12]) * units.degree
    entry.save(str(tmp_path / "series.nx"), "entry0000")
    series = find_scans(tmp_path / "series.nx")
    assert series.angles.tolist() == [0, 90]
    assert_same_scan(series.scan(1), second)
    assert (series.scan(0).flat == 900).all() and series.scan(0).notes == ()


def test_ptychodus(tmp_path):
    io = pytest.importorskip("ptychodus.api.io")
    m = small()
    patterns = io.AssembledDiffractionData(
        np.arange(12), m.frames, io.PixelGeometry(forms.PITCH, forms.PITCH), m.bad
    )
    io.save_diffraction_data(tmp_path / "diffraction.h5", patterns)
    metadata = io.ProductMetadata(
        "star",
        "",
        forms.DISTANCE,
        forms.KEV * 1e3,
        0,
        0,
        0,
        0,
        focus_object_distance_m=-forms.FOCUS,
        far_field=False,
    )
    pixel = io.PixelGeometry(forms.PIXEL, forms.PIXEL)
    product = io.Product(
        metadata,
        io.ProbePositionSequence([io.ProbePosition(k, m.x[k], m.y[k]) for k in reversed(range(12))]),
        io.ProbeSequence(np.ones((1, 1, 12, 16), "c8"), None, pixel),
        io.Object(np.ones((1, 30, 30), "c8"), pixel, io.ObjectCenter(0, 0)),
        [],
    )
    io.save_product(tmp_path / "product.h5", product)
    assert_same_scan(load(tmp_path / "diffraction.h5"), m)
    assert_same_scan(load(tmp_path / "product.h5"), m)


def test_fabio_with_several_frames_in_a_compressed_file(tmp_path):
    fabio = pytest.importorskip("fabio")
    m = small()
    frames = m.marked("f4", np.nan)
    image = fabio.edfimage.EdfImage(frames[0])
    for frame in frames[1:]:
        image.append_frame(data=frame)
    image.write(str(tmp_path / "scan.edf.gz"))
    positions = forms.table(tmp_path / "xy.txt", m, header="")
    assert_same_scan(load(tmp_path / "scan.edf.gz", positions=positions, **forms.GEOMETRY), m)
