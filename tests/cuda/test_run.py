"""Whole reconstructions on the card."""

import dataclasses
import gc
from contextlib import contextmanager

import numpy as np
import pytest

import bh_solvers
from benchmarks.release_worker import scan_of
from bh_solvers.cli import main
from bh_solvers.errors import InputError
from bh_solvers.fit.memory import plan
from bh_solvers.fit.run import Run
from bh_solvers.model.sweep import Sweeper
from bh_solvers.settings import Settings
from bh_solvers.simulation.accuracy import accuracy
from bh_solvers.simulation.scans import simulate
from tests.reference import gallery
from tests.several_scans import near_mosaic

EVERYTHING = {"probe_modes": 2, "varying_probe": 1, "fit_background": True, "noise": "poisson"}
OPTIONS = {
    "default": {},
    "quasi-Newton": {"method": "bh-qn"},
    "descent": {"method": "bh-gd"},
    "lsqml": {"method": "lsqml"},
    "adam": {"method": "adam", "iterations": 25},
    "paper": {"paper": True},
    "fixed": {"refine_positions": False, "refine_probe": False},
    "flux": {"fit_flux": True},
    "Fourier shift": {"shift": "fourier"},
    "distance, blur and motion": {
        "refine_distance": True,
        "fit_blur": True,
        "fly_scan": True,
        "fly_points": 2,
    },
    "instrument": {"fit_dust": True, "fit_blur": True, "fit_glare": True, "fit_gains": True, "iterations": 3},
    "slices": {"slices": 2, "iterations": 3},
    "smoothing": {"smoothing": 1.0, "iterations": 3},
    "everything": EVERYTHING,
    "everything, quasi-Newton": EVERYTHING | {"method": "bh-qn"},
    "everything, exact": EVERYTHING | {"paper": True, "iterations": 2},
}


@pytest.fixture(scope="module")
def scan():
    return simulate((32, 40), frames=9, position_error=0.3)[0]


@pytest.fixture(scope="module")
def far_scan():
    return simulate(32, frames=16, far_field=True)[0]


def assert_same(found, wanted, tolerance=2e-3):
    np.testing.assert_allclose(found.misfit, wanted.misfit, rtol=5 * tolerance)
    assert wanted.misfit[-1] < wanted.misfit[0]
    for name in ("object", "probe", "positions", "flux", "background", "eigenprobes", "eigenprobe_weights"):
        a, b = getattr(found, name), getattr(wanted, name)
        if b is not None:
            assert type(a) is np.ndarray and a.dtype == b.dtype
            assert np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b), name


def test_a_speckled_beams_start(cupy):
    scan = scan_of(gallery.make(40, 1, side=2, distance=3, **gallery.CASES["diffuser"]))
    found, wanted = (bh_solvers.reconstruct(scan, iterations=1, device=d) for d in ("cuda", "cpu"))
    assert any("vortices" in note for note in found.notes)
    assert found.misfit[0] < 3 * wanted.misfit[0]  # ADMM amplifies the rounding.


@contextmanager
def card_of(cupy, size):
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(size=pool.used_bytes() + size)
    try:
        yield
    finally:
        pool.set_limit(size=0)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_gives_what_the_cpu_gives(cupy, scan, options):
    options = {"iterations": 5, "threads": 1} | options
    assert_same(
        bh_solvers.reconstruct(scan, device="cuda", **options), bh_solvers.reconstruct(scan, **options)
    )


@pytest.mark.parametrize("options", [{}, EVERYTHING], ids=["default", "everything"])
def test_far_field_gives_what_the_cpu_gives(cupy, far_scan, options):
    found, wanted = (
        bh_solvers.reconstruct(far_scan, iterations=3, device=d, **options) for d in ("cuda", "cpu")
    )
    assert_same(found, wanted)


def test_recovers_the_truth(cupy):
    scan, truth = simulate(64, position_error=0.5)
    start, end = (accuracy(bh_solvers.reconstruct(scan, iterations=n, device="cuda"), truth) for n in (0, 40))
    assert end.phase < start.phase / 3 and end.position < 0.05


def test_a_scan_of_cupy_arrays_runs_on_the_card(cupy, scan):
    arrays = {name: cupy.asarray(getattr(scan, name)) for name in ("frames", "positions", "flat")}
    on_gpu = dataclasses.replace(scan, **arrays, mask=cupy.ones(scan.frames.shape[1:], bool))
    probe = bh_solvers.reconstruct(scan, iterations=0).probe
    found = bh_solvers.reconstruct(on_gpu, probe=cupy.asarray(probe), iterations=2)
    assert found.settings.device == "cuda"
    assert_same(found, bh_solvers.reconstruct(on_gpu, probe=probe, iterations=2, device="cpu"))
    np.testing.assert_array_equal(arrays["frames"].get(), scan.frames)


@pytest.mark.parametrize(
    "options", [{}, EVERYTHING, {"method": "adam"}], ids=["default", "everything", "adam"]
)
def test_a_checkpoint_goes_on_to_the_bit(cupy, scan, options):
    settings = Settings(iterations=4, device="cuda", **options)
    run = Run(scan, settings)
    states = [run.state() for _ in run]
    assert all(type(array) is np.ndarray for array in states[1].values())
    resumed = Run(scan, settings, state=states[1])
    assert len(list(resumed)) == 2
    np.testing.assert_array_equal(resumed.result().object, run.result().object)


def test_runs_on_the_current_card(cupy, scan):
    last = cupy.cuda.runtime.getDeviceCount() - 1
    first = bh_solvers.reconstruct(scan, iterations=2, device="cuda")
    with cupy.cuda.Device(last):
        assert_same(bh_solvers.reconstruct(scan, iterations=2, device="cuda"), first)


@pytest.mark.parametrize("name", ["default", "quasi-Newton", "Fourier shift", "everything, exact"])
def test_a_small_card_streams_the_frames_and_gives_the_same(cupy, name):
    scan, _ = simulate(48, frames=25)
    options = OPTIONS[name] | {"iterations": 4 if name == "quasi-Newton" else 2, "device": "cuda"}
    gc.collect()  # Arrays that earlier tests left in cycles would later make room.
    roomy = plan(scan, Settings(**options)).gpu
    assert roomy.resident and roomy.kept_frames == roomy.chunk == 25
    for size in (int(5e5 * 1.02**n) for n in range(200)):
        with card_of(cupy, size):
            try:
                tight = plan(scan, Settings(**options)).gpu
            except InputError as error:
                assert "on the GPU" in str(error) and "--device cpu" in str(error)
                continue
            assert not tight.resident and tight.chunk == 1 and tight.kept_frames < 5
            found = bh_solvers.reconstruct(scan, **options)  # Beyond the limit, CuPy would raise.
            break
    assert_same(found, bh_solvers.reconstruct(scan, **options | {"device": "cpu"}))


@pytest.mark.parametrize("size", [6 << 20, 24 << 20])
def test_a_card_that_holds_part_of_the_work_is_not_overfilled(cupy, size):
    scan, _ = simulate(48, frames=49)
    gc.collect()
    with card_of(cupy, size):
        assert size / 4 < plan(scan, Settings(device="cuda")).gpu.peak <= size
        misfit = bh_solvers.reconstruct(scan, iterations=3, device="cuda").misfit
    assert misfit[-1] < misfit[0]


# Three more small sums come down: the flat's value, its Hessian forms and the phase's movement.
@pytest.mark.parametrize(
    ("options", "others"), [({}, 1 + 3), (EVERYTHING, 2 + 3)], ids=["default", "everything"]
)
def test_a_pass_downloads_once_however_many_chunks_it_has(traffic, scan, monkeypatch, options, others):
    passes, run_pass = [], Sweeper.run

    def counted(self, *arguments):
        before = traffic["downloads"]
        totals = run_pass(self, *arguments)
        passes.append((len(self.chunks[0]), traffic["downloads"] - before))
        return totals

    monkeypatch.setattr(Sweeper, "run", counted)
    monkeypatch.setattr("bh_solvers.fit.gpu.chunk_frames", lambda *_: 2)
    run = iter(bh_solvers.iterate(scan, iterations=9, device="cuda", **options))
    for _ in range(5):
        next(run)
    passes.clear()
    traffic.clear()
    next(run)
    assert [each for each in passes if each != (1, 1)] == [(5, 1), (5, 1)]  # The others are the flat's.
    assert traffic["downloads"] <= 2 + others
    # Neither an image nor a frame crosses the bus.
    assert traffic["bytes_down"] < 200 * 9 and traffic["bytes_up"] < 500 * 9


def test_the_command_line_takes_the_device(cupy, tmp_path):
    scan, result = str(tmp_path / "scan.cxi"), tmp_path / "result.h5"
    assert main.run(["simulate", "-o", scan, "--size", "32"]) == 0
    assert main.run(["reconstruct", scan, "-o", str(result), "--iterations", "3", "--device", "cuda"]) == 0
    found = bh_solvers.load_result(result)
    assert found.settings.device == "cuda" and found.misfit[-1] < found.misfit[0]


@pytest.mark.parametrize("far_field", [False, True])
def test_the_card_gives_the_same_verdict_on_clipped_frames(cupy, scan, far_scan, far_field):
    scan = far_scan if far_field else scan
    frames = np.minimum(scan.frames, np.quantile(scan.frames, 0.97).astype(scan.frames.dtype))
    scan = dataclasses.replace(
        scan, frames=frames[::-1] if far_field else frames, distance_m=1.2 * scan.distance_m
    )
    run = Run(scan, Settings(iterations=22, threads=1))
    list(run)
    wanted = run.result()
    found = Run(scan, Settings(iterations=22, device="cuda"), state=run.state()).result().verdict
    assert found.repairs == ("saturation",) and found.excess == pytest.approx(wanted.verdict.excess, rel=0.01)
    assert found.causes and dict(found.causes) == pytest.approx(dict(wanted.verdict.causes), abs=0.01)


def test_several_scans_on_the_card_give_the_hosts_image(cupy):
    scans = near_mosaic(1, 48).scans
    scans[0] = dataclasses.replace(scans[0], frames=scans[0].frames.clip(0, 40000))
    options = {"probe_per_scan": True, "fit_background": True, "iterations": 3, "threads": 1}
    found, wanted = (bh_solvers.iterate(scans, device=device, **options) for device in ("cuda", "cpu"))
    assert [each.misfit for each in found] == pytest.approx([each.misfit for each in wanted], rel=0.02)
    assert found.setup.store.ceiling is not None
