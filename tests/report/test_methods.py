"""The methods paragraph, and its physics against values that were worked out by hand or are tabulated."""

import re
import tarfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bh_solvers
from bh_solvers import InputError, methods_paragraph
from bh_solvers.analysis.dose import gray_per_fluence
from bh_solvers.analysis.fluence import typical_counts
from bh_solvers.cli.main import run
from bh_solvers.io.outputs.fit_record import incident_counts
from bh_solvers.simulation.scans import simulate
from tests.made_results import made_result

pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
PIXEL_UM = 0.025  # the simulator's
QUIET = {"picture": False, "threads": 1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stated(methods, unit):
    digits, power = re.search(rf"([\d.]+) × 10(\S+) {unit}", str(methods)).groups()
    return float(f"{digits}e{power.translate(str.maketrans('⁻⁰¹²³⁴⁵⁶⁷⁸⁹', '-0123456789'))}")


# Mass energy-absorption coefficients of water in cm² / g, from NIST's table by Hubbell and Seltzer.
@pytest.mark.parametrize(
    ("kev", "coefficient"),
    [(1, 4065), (10, 4.944), (20, 0.5503), (30, 0.1557), (50, 0.04223), (100, 0.02546)],
)
def test_the_dose_to_water_is_that_of_the_tabulated_energy_absorption(kev, coefficient):
    joules = kev * 1.602e-16
    assert gray_per_fluence("H2O", 1.23984e-9 / kev) == pytest.approx(
        0.1 * coefficient * joules, rel=0.03, abs=0
    )


def test_a_formula_keeps_its_letter_case_and_the_tables_have_an_end():
    assert gray_per_fluence("Co", 1e-10) > 20 * gray_per_fluence("CO", 1e-10)
    assert gray_per_fluence("H2O", 13.5e-9) is None


@given(st.integers(2, 5), st.floats(4, 7), st.floats(1, 1e9))
def test_a_raster_has_the_fluence_of_one_frame_over_the_step_squared(step, width, photons):
    spot = np.exp(-0.5 * ((np.arange(48) - 24) / width) ** 2)
    beam = photons * np.outer(spot, spot) / spot.sum() ** 2
    positions = step * np.indices((700 // step, 40)).reshape(2, -1).T.astype(float)
    assert typical_counts(beam, positions) == pytest.approx(photons / step**2, rel=0.02)
    assert typical_counts(beam, positions, np.full(len(positions), 3)) == pytest.approx(
        3 * photons / step**2, rel=0.02
    )


def test_the_fluence_does_not_depend_on_the_scale_between_object_and_probe():
    result = made_result(64)
    traded = replace(result, object=result.object * 1.4, probe=result.probe / 1.4)
    assert incident_counts(traded) == pytest.approx(incident_counts(result), rel=1e-4)
    assert incident_counts(result) == pytest.approx(16 * 1e5, rel=0.1)


def test_each_scan_of_several_counts_with_its_exposure():
    result = made_result(64)
    fitted = {"scan_of_frame": np.arange(16) % 2, "scan_exposures": np.array([1.0, 5.0])}
    assert incident_counts(replace(result, fitted=fitted)) == pytest.approx(48 * 1e5, rel=0.1)


def test_a_cone_beam_scan_is_told_as_it_was_measured(capsys):
    bh_solvers.simulate("scan.cxi", size=64, seed=2, photons=2e4)
    # The same frames at a magnification of 100: 25 nm and 280 µm become 2.5 µm and 28 mm.
    with h5py.File("scan.cxi", "r+") as file:
        detector = file["entry_1/instrument_1/detector_1"]
        for name in ("x_pixel_size", "y_pixel_size", "basis_vectors", "distance"):
            detector[name][()] = 100 * detector[name][()]
    line = ["scan.cxi", "--focus-distance", f"{28 / 99}mm", "--fit-background", "-o"]
    assert (
        run(["reconstruct", *line, "result.h5"]) == run(["frc", *line, "frc.h5", "--iterations", "15"]) == 0
    )
    methods, result = methods_paragraph("result.h5"), bh_solvers.load_result("result.h5")
    for part in (
        "near-field ptychography at 24.797 keV, with 16 frames of 64 × 64 pixels",
        "2.5 µm, and it stood 28 mm behind the sample, which was 282.8 µm downstream of the focus",
        "magnified 100 times",
        f"in {len(result.misfit) - 1} iterations",
        "an incoherent background",
        f"is {result.phase_error_rad:.2g} rad",
        "assumes that each count is one photon",
    ):
        assert part in methods.paragraph
    fluence = 16 * 2e4 / PIXEL_UM**2
    assert stated(methods, "photons per µm²") == pytest.approx(fluence, rel=0.1)
    # Water absorbs 0.275 cm² / g at 24.8 keV, by interpolation in the table above.
    assert stated(methods, "Gy") == pytest.approx(fluence * 1e12 * 0.0275 * 24.8 * 1.602e-16, rel=0.1)
    assert methods == methods_paragraph(result) and "resolution" not in methods.paragraph

    capsys.readouterr()
    assert run(["inspect", "result.h5", "--frc", "frc.h5", "--material", "Au", "-o", "again.png"]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert "half-period resolution of" in report and "leaves out" not in report and Path("again.png").exists()
    assert stated(report, "Gy") > 100 * stated(methods, "Gy")
    bh_solvers.simulate("other.cxi", size=32)
    other = bh_solvers.reconstruct(bh_solvers.load("other.cxi"), iterations=1)
    with pytest.raises(InputError, match="not made from this result's scan"):
        methods_paragraph(other, frc="frc.h5")


def test_a_cameras_counts_give_no_dose_until_its_gain_is_known():
    bh_solvers.simulate("scan.cxi", size=48, far_field=True, photons=100)
    scan = bh_solvers.load("scan.cxi", far_field=True)
    counted, scaled = (
        bh_solvers.reconstruct(replace(scan, frames=gain * scan.frames[:]), threads=1) for gain in (1, 8)
    )
    methods = methods_paragraph(scaled)
    assert "75 µm, and it stood 1.8 m behind" in methods.paragraph
    assert "Gy" not in methods.paragraph and "--counts-per-photon" in methods.lacking[-1]
    assert stated(methods_paragraph(scaled, counts_per_photon=8), "Gy") == pytest.approx(
        stated(methods_paragraph(counted), "Gy"), rel=0.05
    )


def test_series_and_volumes_add_up_the_fluence_of_their_angles():
    scans = bh_solvers.simulate("scans", size=32, angles=8, frames=5, photons=3e3)
    brief = {"iterations": 8, "probe_iterations": 15, "probe_angles": 3, **QUIET}
    bh_solvers.reconstruct_series(scans, "scans/angles.txt", "series.h5", **brief).close()
    bh_solvers.reconstruct_volume("series.h5", "tomo.h5", fsc=True, filter="hann", **QUIET).close()
    options = {"start": "series.h5", "iterations": 2, "fix_delta_beta": 25, **QUIET}
    bh_solvers.reconstruct_joint(scans, "scans/angles.txt", "joint.h5", **options).close()
    told = {
        name: methods_paragraph(f"{name}.h5", counts_per_photon=1) for name in ("series", "tomo", "joint")
    }
    for methods in told.values():
        assert "5 frames of 32 × 32 pixels at each of 8 angles from 0° to 157.5°" in methods.paragraph
        assert stated(methods, "photons") == pytest.approx(8 * 5 * 3e3 / PIXEL_UM**2, rel=0.15)
    assert all(part in str(told["tomo"]) for part in ("in 8 iterations", "hann filter", "shell correlation"))
    assert all(part in str(told["joint"]) for part in ("in 2 iterations", "held at 25", "error of δ is"))


def test_a_stack_adds_up_the_doses_at_its_energies(capsys):
    scan, truth = simulate(48, photons=1e3)
    light, beam = np.zeros(truth.object.shape), np.abs(truth.probe[0]) ** 2
    for row, column in np.rint(truth.positions).astype(int):
        light[row : row + len(beam), column : column + len(beam)] += beam
    # The same frames at 10 and 20 keV, with distances that keep λ z.
    wavelengths = 1.23984e-10, 0.61992e-10
    spread = scan.wavelength_m * scan.distance_m
    scans = [replace(scan, wavelength_m=each, distance_m=spread / each) for each in wavelengths]
    bh_solvers.reconstruct_stack(scans, "stack.h5", iterations=20, **QUIET).close()
    assert run(["inspect", "stack.h5", "--counts-per-photon", "1", "-o", "stack.png"]) == 0
    report, fluence = " ".join(capsys.readouterr().out.split()), light[truth.region].mean() / PIXEL_UM**2
    assert "each of 2 scans, at energies from 10 to 20 keV" in report and Path("stack.png").exists()
    assert stated(report, "photons") == pytest.approx(2 * fluence, rel=0.1)
    absorbed = (0.4944 * 10 + 0.05503 * 20) * 1.602e-16
    assert stated(report, "Gy") == pytest.approx(1e12 * fluence * absorbed, rel=0.1)


def test_the_planes_of_a_holotomography_count_by_their_own_pixels():
    planes = bh_solvers.simulate("planes", size=32, angles=6, planes=2)
    expected = 0
    for path in planes:
        with h5py.File(path) as file:
            found = next(iter(file.values()))["instrument"]
            detector, focus = found["detector"], abs(found["source/distance"][()])
            pixel = detector["x_pixel_size"][()] * focus / (focus + detector["distance"][()])
            expected += 6 * detector["data"][()][detector["image_key"][()] == 1].mean() / (1e6 * pixel) ** 2
    options = {"iterations": 2, "probe_iterations": 2, "delta_beta": 25, "check_geometry": False, **QUIET}
    with bh_solvers.reconstruct_series(planes, None, "series.h5", **options) as series:
        methods = methods_paragraph(series, counts_per_photon=1)
    assert "at 2 distances" in methods.paragraph
    assert stated(methods, "photons") == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("archive", "name", "said", "left_out"),
    [
        ("format_1", "result", "Poisson likelihood", "the dose"),
        ("format_1", "series", "4 frames of 16 × 16 pixels at each of 6 angles", "the dose"),
        ("format_1", "volume", "16 × 17 × 17 voxels of 25 nm", "the fluence"),
        ("format_1", "joint", "in 2 iterations", "the geometry"),
        ("format_2", "effects", "2 incoherent probe modes", "the resolution"),
        ("format_2", "planes", "held at 30", "the model"),
        ("format_2_more", "planes_series", "at 2 distances", "the fluence"),
        ("format_2_more", "attenuation", "1.00 voxels", "the fluence"),
        ("format_2_more", "frc", "25.6 nm", "the geometry"),
    ],
)
def test_a_released_file_says_what_it_holds_and_what_it_lacks(archive, name, said, left_out):
    with tarfile.open(Path(__file__).parents[1] / f"released/{archive}.tar.xz") as files:
        files.extract(f"{name}.h5", filter="data")
    methods = methods_paragraph(f"{name}.h5")
    assert said in methods.paragraph and any(text.startswith(left_out) for text in methods.lacking)
    assert not re.search(r"\b(None|nan|Gy)\b", methods.paragraph)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("result.h5 --material water", "chemical formula"),
        ("result.h5 --material H0", "chemical formula"),
        ("result.h5 --material Ca(CO3", "chemical formula"),
        ("result.h5 --material Lr", "chemical formula"),
        ("result.h5 --counts-per-photon 0", "positive"),
        ("result.h5 --counts-per-photon nan", "positive"),
        ("result.h5 --frc result.h5", "not a ring correlation"),
        ("result.h5 -o result.h5", "input"),
        ("scan.cxi --material Si", "is none"),
    ],
)
def test_bad_input_is_named(capsys, line, cause):
    bh_solvers.save_result(made_result(), "result.h5")
    Path("scan.cxi").touch()
    assert run(["inspect", *line.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_diverged_result_states_no_fluence():
    result = made_result()
    assert "fluence" not in str(methods_paragraph(replace(result, object=result.object * np.nan)))
