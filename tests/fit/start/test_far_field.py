from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers import iterate, load_result, reconstruct
from bh_solvers.fit.run import Run
from bh_solvers.fit.setup import set_up
from bh_solvers.fit.start import passes
from bh_solvers.fit.start.curvature import curvature_of
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings
from tests.fit.far_scans import far_scan
from tests.ranks import BH_PTYCHO, run_ranks
from tests.reference import far_gallery

WIDTHS = st.sampled_from([-0.4, -0.25, 0.0, 0.25, 0.4])


@settings(max_examples=6)
@given(WIDTHS, WIDTHS, st.integers(0, 99))
def test_the_frames_show_defocus_and_astigmatism(rows, columns, seed):
    made = far_gallery.make(48, seed, count=100, step=0.06, optics={"widths": (rows, columns)})
    frames = made["frames"].astype(np.float32)
    found = curvature_of(np.sqrt(frames), np.arange(100), made["positions"], frames.mean(0))
    assert np.allclose(found.widths, np.diag([rows, columns]), atol=0.12)


def test_a_grating_leaves_the_curvature_in_doubt_and_trials_decide():
    scan, made = far_scan("grating", 64)
    frames = scan.frames.astype(np.float32)
    assert not curvature_of(np.sqrt(frames), np.arange(100), scan.positions, frames.mean(0)).is_clear
    result = reconstruct(scan, iterations=25, threads=1)
    assert far_gallery.error(result.object, result.positions, made) < 0.03


def test_an_astigmatic_beam_is_no_trap():
    scan, made = far_scan("astigmatic")
    result = reconstruct(scan, threads=1)
    assert far_gallery.error(result.object, result.positions, made) < 0.015 and not result.warnings


def test_a_pass_gains_more_than_three_iterations():
    scan, _ = far_scan()
    first, plain = (reconstruct(scan, iterations=n, batches=not n, threads=1) for n in (0, 3))
    assert first.misfit[-1] < plain.misfit[-1] and "batches" in first.notes[-1] and not plain.notes


def test_a_pass_that_diverges_is_dropped(monkeypatch):
    monkeypatch.setattr(passes, "_STEP", 25.0)
    scan, made = far_scan()
    result = iterate(scan, probe=made["true_probe"], threads=1).result()
    assert (result.object == 1).all() and not result.notes


@pytest.mark.parametrize("shift", ["sinc", "fourier"])
def test_a_rounded_pass_is_the_pass_at_the_nearest_whole_pixels(shift):
    scan, made = far_scan()
    two_modes = np.stack([made["true_probe"], 0.3 * np.roll(made["true_probe"], 3)])
    run = iterate(scan, probe=two_modes, probe_modes=2, batches=False, shift=shift, threads=1)
    setup, point = run.setup, run.point
    batches, whole = (
        passes.spread_batches(setup, point),
        point | {"positions": np.rint(point["positions"].round(3))},
    )
    found, misfit = passes.after_passes(setup, point, batches, 1, rounded=True)
    wanted, wanted_misfit = passes.after_passes(setup, whole, batches, 1)
    assert misfit == pytest.approx(wanted_misfit, rel=1e-3) and misfit < run.misfits[0]
    for name in ("object", "probe"):
        assert np.linalg.norm(found[name] - wanted[name]) < 1e-3 * np.linalg.norm(wanted[name] - point[name])
    assert found["positions"] is point["positions"] and (point["object"] == 1).all()


def test_a_given_probe_gives_way_only_to_a_better_one():
    scan, made = far_scan()
    right, other_side = made["true_probe"], made["true_probe"].conj()
    notes = [iterate(scan, probe=probe, threads=1).notes[-1] for probe in (right, other_side)]
    assert ["given" in note for note in notes] == [False, True]


def test_frames_held_in_fft_order_read_as_they_were_given():
    scan, _ = far_scan()
    odd = replace(scan, frames=scan.frames[:, 1:, 3:])
    setup = set_up(odd, Settings(threads=1, remove_zingers=False), None, Alone())
    amplitudes = np.sqrt(odd.frames[3:5])
    assert np.allclose(setup.store[3:5], amplitudes)
    assert np.allclose(setup.model((0, 1)).amplitudes[3:5], np.fft.ifftshift(amplitudes, (1, 2)))


def test_a_resumed_run_ends_on_the_same_bits():
    scan, _ = far_scan()
    whole, part = (Run(scan, Settings(iterations=n, threads=1)) for n in (4, 2))
    list(whole), list(part)
    resumed = Run(scan, whole.settings, state=part.state())
    list(resumed)
    assert all(np.array_equal(block, resumed.point[name]) for name, block in whole.point.items())


def test_ranks_agree_with_one_process_also_where_one_has_no_frame_of_a_batch(tmp_path):
    _, made = far_scan("in-focus", count=40)
    far_gallery.write(tmp_path / "scan.cxi", made)
    command = [
        "reconstruct",
        "scan.cxi",
        "--far-field",
        "--iterations",
        "3",
        "--no-picture",
        "--threads",
        "1",
        "-o",
    ]
    for ranks in (None, 3):
        done = run_ranks(ranks, *BH_PTYCHO, *command, f"{ranks}.h5", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    alone, shared = (load_result(tmp_path / f"{ranks}.h5") for ranks in (None, 3))
    assert shared.misfit == pytest.approx(alone.misfit, rel=1e-3)
    assert np.allclose(shared.positions, alone.positions, atol=1e-3)
