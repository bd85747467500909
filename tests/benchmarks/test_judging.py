"""The benchmarks' figures are only as good as their judging."""

import json
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.bench import ROOT, Bench
from benchmarks.curves import Limits, Recorder, misfit, on_truth, reached, without_warm_up
from benchmarks.peers.launch import peer
from benchmarks.race import race_table
from benchmarks.report import against
from benchmarks.sections import far_field, methods


def curve(misfits, seconds):
    return {"iteration": list(range(len(misfits))), "seconds": seconds, "misfit": misfits}


def test_an_object_is_laid_on_the_truth_to_a_fraction_of_a_pixel():
    def blob(shape, centre):
        y, x = np.indices(shape)
        return 1 + 1j * np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / 20)

    positions = np.array([[3.0, 4.0], [8.5, 2.25]])
    scene = {
        "true_object": blob((48, 48), (24, 22)),
        "true_positions": positions,
        "true_probe": np.ones((20, 20)),
    }
    # A probe that is 8 pixels wider starts 4 pixels earlier.
    found = on_truth(blob((70, 61), (34.3, 19.4)), positions + [10.3 - 4, -2.6 - 4], 28, scene)
    assert np.allclose(found, scene["true_object"], atol=1e-4)


def test_the_misfit_leaves_out_masked_pixels():
    predicted, measured = np.array([[[9.0, 1.0, 500.0]]]), np.array([[[4.0, 16.0, 1.0]]])
    assert misfit(predicted, measured, np.array([[True, True, False]])) == pytest.approx((1 + 9) / 20)


@pytest.mark.parametrize(
    "point", [(9, 1.0, 0.5, 0.5), (1, 5.0, 0.5, 0.5), (1, 1.0, 0.5, 0.01), (1, 1.0, np.nan)]
)
def test_a_run_ends_at_any_limit(point):
    recorder = Recorder(Limits(iterations=9, seconds=5.0, error=0.02))
    assert not recorder.add(0, 0.0, 1.0, 1.0) and recorder.add(*point)


def test_a_speed_up_is_to_the_misfit_that_the_peer_ends_with():
    curves = {
        "ours": curve([9.0, 3.0, 2.0, 1.0], [0.5, 1.0, 2.0, 3.0]),
        "slow": curve([9.0, 1.5, 2.5], [0.0, 10.0, 30.0]),
        "better": curve([9.0, 0.5], [0.0, 1.0]),
        "absent": {"skipped": "not installed"},
    }
    table = race_table("", curves, [(name, "ours") for name in ("slow", "better", "absent")])
    assert [row[-1] for row in table.rows] == [15.0, None] and "not installed" in table.markdown()
    assert reached(curves["ours"], "misfit", 0.5) is None and against(None, least=10)[-1] == "MISSED"


def test_a_peer_is_not_charged_for_compiling():
    assert without_warm_up(curve([9.0] * 6, [0.0, 30.0, 35.0, 37.0, 39.0, 41.0]))["seconds"] == [
        0,
        2,
        4,
        6,
        8,
        10,
    ]


def test_the_far_field_race_is_against_whichever_peer_is_first_at_each_misfit():
    ours = curve([0.018, 0.014, 0.012], [1.0, 2.0, 3.0])
    curves = {
        far_field.GIVEN: ours,
        far_field.ALONE: curve([0.018], [1.0]),
        "PtyLab mPIE": curve([0.2, 0.019, 0.012], [0.0, 1.5, 12.0]),
        "phaser, gradient": curve([0.2, 0.014], [0.0, 5.0]),
        "Pty-Chi LSQML": {"skipped": "not installed"},
    }
    goals = far_field.present({"curves": curves})[1].rows
    assert [row[1] for row in goals] == [1.5, 1.5, 2.5, None, 4.0, None]


def test_a_lead_is_to_the_least_value_that_both_reach():
    fast, slow = curve([9.0, 4.0, 1.0], [1.0, 2.0, 3.0]), curve([9.0, 6.0, 4.0], [2.0, 6.0, 10.0])
    assert (methods.lead(fast, slow, "misfit"), methods.lead(slow, fast, "misfit")) == (8, 1 / 8)


def test_a_stored_peer_is_reused_only_on_request_and_with_the_same_settings(tmp_path):
    job = {"settings": {"method": "adam"}, "limits": list(Limits(3)), "threads": 2, "shared": str(tmp_path)}

    def run(epochs=3, **options):
        bench = Bench(out=tmp_path, shared=tmp_path, pythons={"cdtools": tmp_path / "absent"}, **options)
        bench.file("peers", "s-cdtools-adam.json").write_text(json.dumps({"job": job, "curve": {}}))
        return peer(bench, "cdtools", "s", {}, Limits(epochs), method="adam")

    assert run(reuse_peers=True) == {"reused": True}
    assert all(
        "skipped" in other for other in (run(), run(4, reuse_peers=True), run(reuse_peers=True, threads=1))
    )


def test_sections_skip_with_a_reason_without_the_public_data(tmp_path):
    sections = ["p25", "far-field"]
    command = [
        sys.executable,
        "-m",
        "benchmarks",
        *sections,
        "--shared",
        tmp_path / "none",
        "--out",
        tmp_path,
    ]
    lines = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    assert [line.partition(": skipped: ")[0] for line in lines] == sections
    assert all("is missing" in line for line in lines)
