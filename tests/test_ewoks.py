"""The tasks in workflows of the real ewokscore."""

import json
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest

import bh_solvers

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")
if not os.environ.get("CI"):
    pytest.importorskip("ewokscore", reason="needs the ewoks extra")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def node(task, **inputs):
    inputs = [{"name": name, "value": value} for name, value in ({"picture": False} | inputs).items()]
    return {
        "id": task,
        "task_type": "class",
        "task_identifier": f"bh_ewoks.tasks.{task}",
        "default_inputs": inputs,
    }


def execute(*nodes, links=(), **options):
    from ewokscore import execute_graph

    graph = {"graph": {"id": "test", "schema_version": "1.2"}, "nodes": list(nodes), "links": list(links)}
    return execute_graph(graph, outputs=[{"all": True}], merge_outputs=False, **options)


def test_the_entry_point_leads_to_every_task(tmp_path, monkeypatch):
    from ewokscore.task_discovery import discover_all_tasks

    # What pyproject.toml declares now. .ci/installed checks the entry point of the built package.
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["entry-points"]
    lines = [
        f"[{group}]\n{name} = {value}\n" for group in declared for name, value in declared[group].items()
    ]
    Path("bh_solvers-0.dist-info").mkdir()
    Path("bh_solvers-0.dist-info/entry_points.txt").write_text("".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    found = {each["task_identifier"]: each for each in discover_all_tasks(task_type="class")}
    ours = {name.rpartition(".")[2]: each for name, each in found.items() if name.startswith("bh_ewoks")}
    assert set(ours) == {"Reconstruct", "Series", "Stack", "Tomo", "Joint"}
    assert {"focus_distance", "probe_modes", "resume"} <= set(ours["Reconstruct"]["optional_input_names"])
    assert all(each["description"] and "output" in each["required_input_names"] for each in ours.values())


def test_a_scan_gives_the_result_of_the_python_function_and_is_not_solved_twice():
    bh_solvers.simulate("scan[1].cxi", size=40, far_field=True)
    options = {"iterations": 6, "threads": 1, "probe_modes": 2}
    task = node("Reconstruct", scans="scan[1].cxi", output="result.h5", far_field=True, start=None, **options)
    stored = {"varinfo": {"root_uri": "stored", "scheme": "json"}}
    found = execute(task, **stored)["Reconstruct"]
    direct = bh_solvers.reconstruct(bh_solvers.load("scan[1].cxi", far_field=True), **options)
    np.testing.assert_array_equal(bh_solvers.load_result(found["result"]).object, direct.object)
    assert found["warnings"] == list(direct.warnings) and found["phase_error_rad"] == direct.phase_error_rad
    assert "2 incoherent probe modes" in found["methods"]
    Path("scan[1].cxi").unlink()
    assert execute(task, **stored)["Reconstruct"] == found


@pytest.mark.filterwarnings("ignore:Unexpected inputs")
def test_the_example_goes_from_scans_to_a_volume_and_its_series_starts_a_joint_fit():
    bh_solvers.simulate("scans", size=32, angles=16, frames=5)
    example = json.loads((ROOT / "examples/ewoks_volume.json").read_text())
    brief = [
        {"id": "series", "name": name, "value": x} for name, x in (("probe_angles", 4), ("picture", False))
    ]
    joint = node(
        "Joint", scans="scans/scan_*.cxi", angles="scans/angles.txt", output="joint.h5", iterations=6
    )
    link = {
        "source": "series",
        "target": "Joint",
        "data_mapping": [{"source_output": "series", "target_input": "start"}],
    }
    after_tomo = {"source": "tomo", "target": "Joint", "map_all_data": True}
    found = execute(*example["nodes"], joint, links=[*example["links"], link, after_tomo], inputs=brief)
    assert found["series"]["failed"] == [] and json.dumps(found)
    truth = np.load("scans/truth.npz")["delta"]
    for name in ("tomo", "Joint"):
        with bh_solvers.load_volume(found[name]["volume"]) as volume:
            assert volume.delta[12:20].sum() == pytest.approx(truth[12:20].sum(), rel=0.15)
            assert volume.delta_error == found[name]["delta_error"]
    assert volume.provenance.options["start"] == found["series"]["series"]


def test_a_stack_names_the_scan_that_failed():
    for index in (1, 2):
        bh_solvers.simulate(f"scan_{index}.cxi", size=40)
    Path("scan_10.cxi").write_text("no scan")
    found = execute(node("Stack", scans="scan_*.cxi", output="stack.h5", iterations=10, threads=1))["Stack"]
    assert found["failed"] == ["scan_10.cxi"] and "each of 2 scans, all at 24.797 keV" in found["methods"]
    with bh_solvers.load_stack(found["stack"]) as stack:
        assert stack.done == [0, 1]


@pytest.mark.filterwarnings("ignore:Unexpected inputs")
@pytest.mark.parametrize(
    ("task", "inputs", "cause"),
    [
        ("Reconstruct", {"scans": "scan.cxi", "farfield": True}, "is no input 'farfield'"),
        ("Reconstruct", {"scans": "scan.cxi", "probe_modes": 0}, "probe_modes must be"),
        ("Reconstruct", {"scans": "lost.cxi"}, "lost.cxi"),
        ("Reconstruct", {"scans": "scan.cxi", "output": None}, "needs a value for 'output'"),
        ("Series", {"scans": "lost_*.cxi"}, "no file matches lost_"),
        ("Tomo", {"series": 3}, "must be a path"),
    ],
)
def test_bad_input_fails_the_task_with_its_cause(task, inputs, cause):
    bh_solvers.simulate("scan.cxi", size=32)
    with pytest.raises(RuntimeError, match=cause) as failure:
        execute(node(task, **{"output": "out.h5"} | inputs))
    assert isinstance(failure.value.__cause__, bh_solvers.InputError) and not Path("out.h5").exists()
