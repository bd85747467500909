from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy import ndimage

import bh_solvers
from bh_solvers.errors import ResultWarning
from bh_solvers.fit.run import Run
from bh_solvers.io.outputs.result_file import load_result
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.lockstep import in_lockstep
from bh_solvers.settings import Settings
from bh_solvers.simulation.scans import measure, simulate


@cache
def simulated(**options):
    return simulate(48, **options)


def solved(scan, comm=None, **options):
    run = Run(scan, Settings(**{"threads": 1} | options), comm=comm)
    for _ in run:
        pass
    return run.result()


def with_frames(change, **options):
    scan = simulated(**options)[0]
    return replace(scan, frames=change(np.array(scan.frames, np.float32)))


def wrong_distance():
    scan = simulated()[0]
    return replace(scan, distance_m=1.1 * scan.distance_m)


def blurred():
    noise = np.random.default_rng(0).poisson
    return replace(
        with_frames(lambda f: noise(1e5 * ndimage.gaussian_filter(f, (0, 0.8, 0.8))), photons=None), flat=None
    )


def moving():
    (scan, truth), rng = simulated(), np.random.default_rng(0)
    parts = [
        measure(
            replace(truth, positions=truth.positions + step), rng, scan.fresnel, 0, noisy=True, flat=False
        )
        for step in np.linspace(-1, 1, 5)
    ]
    return replace(scan, frames=sum(part.frames for part in parts))


def dim_row():
    def dim(frames):
        frames[:, 25] *= 0.2
        return frames

    return with_frames(dim)


def one_frame_misplaced():
    def misplace(frames):
        frames[5] = np.roll(frames[5], 7, 0)
        return frames

    return with_frames(misplace, seed=1, far_field=True, frames=49)


def camera(frames):
    """With a gain and read noise, and the dark subtracted."""
    return 37.3 * (frames + np.random.default_rng(0).normal(0, 3, frames.shape))


@pytest.mark.parametrize(
    "scan, options",
    [
        (lambda: simulated()[0], {"iterations": 120}),
        (lambda: simulated(photons=2)[0], {"iterations": 40}),
        (lambda: simulated(photons=2)[0], {"iterations": 40, "noise": "poisson"}),
        (lambda: with_frames(lambda frames: 1e-4 * frames, photons=1e3), {}),
        (lambda: with_frames(camera, photons=30), {"iterations": 40}),
        (lambda: simulated(photons=100, far_field=True, frames=49)[0], {}),
    ],
)
def test_a_sound_scan_is_at_the_noise_in_any_unit(scan, options):
    result = solved(scan(), **options)
    assert 0.6 < result.verdict.excess < 2 and result.verdict.grade == "at noise"
    assert not result.verdict.doubtful and not result.verdict.causes
    assert all("more dose" in text for text in result.warnings)


@pytest.mark.parametrize(
    "scan, cause, option",
    [
        (wrong_distance, "distance", "--refine-distance"),
        (blurred, "blur", "--fit-blur"),
        (moving, "motion", "--fly-scan"),
        (lambda: simulated(flux_drift=0.05)[0], "flux", "--fit-flux"),
        (lambda: simulated(background=0.1, far_field=True, frames=49)[0], "background", "--fit-background"),
        (dim_row, "pixels", "--mask"),
    ],
)
def test_a_fault_is_named_with_its_cure(scan, cause, option):
    result = solved(scan())
    assert result.verdict.causes[0].name == cause and result.verdict.causes[0].score > 0.5
    assert len(result.warnings) == 1 and option in result.warnings[0]


def test_a_frame_that_no_repair_catches_is_named():
    result = solved(one_frame_misplaced())
    assert result.verdict.odd_frames == (5,) and "counted from 0: 5 " in result.warnings[0]


def test_a_short_run_is_told_from_a_wrong_model():
    short = solved(simulated()[0], iterations=8)
    both, wrong = (solved(wrong_distance(), iterations=count) for count in (60, 150))
    assert short.verdict.unfinished and "--iterations" in short.warnings[0]
    assert "--refine-distance" not in short.warnings[0] and "--refine-distance" in both.warnings[0]
    assert not wrong.verdict.unfinished and "--iterations" not in wrong.warnings[0]


def test_a_perfect_fit_to_too_few_frames_is_doubted():
    result = solved(simulated(frames=3)[0], iterations=100)
    assert result.verdict.overfitted and "more positions" in result.warnings[0]


def test_ranks_and_threads_agree_and_the_run_is_not_disturbed():
    scan = wrong_distance()
    alone, run = solved(scan, iterations=24), Run(scan, Settings(threads=1, iterations=24))
    for _ in run:
        run.result()
    assert np.array_equal(run.result().object, alone.object) and run.result().verdict == alone.verdict
    again = partial(Run, scan, Settings(threads=2, iterations=24), state=run.state())
    first, *others = in_lockstep(
        dict.fromkeys(range(3), lambda comm: again(comm=comm).result().verdict), Alone(), 1
    )
    assert all(other == first for other in others)
    assert first.excess == pytest.approx(alone.verdict.excess, rel=1e-3)
    assert dict(first.causes) == pytest.approx(dict(alone.verdict.causes), abs=0.005) and "distance" in dict(
        first.causes
    )


def test_the_verdict_is_in_the_file_the_warnings_and_the_picture(tmp_path):
    with pytest.warns(ResultWarning, match="--refine-distance"):
        result = bh_solvers.reconstruct(
            wrong_distance(), output=tmp_path / "out.h5", threads=1, picture=False
        )
    stored = load_result(tmp_path / "out.h5")
    assert stored.verdict == result.verdict and stored.warnings == result.warnings
    figure = bh_solvers.plot(stored)
    assert result.verdict.summary[0] in "".join(text.get_text() for text in figure.texts)
    assert {"Residual by frame", "Residual by frequency"} <= {
        axes.get_title() + axes.get_title("left") for axes in figure.axes
    }
