import re
import tempfile
from pathlib import Path

import pytest
from matplotlib.image import imread

from bh_solvers import save_result
from bh_solvers.cli.main import run
from bh_solvers.io.outputs.cxi_writer import save_cxi
from bh_solvers.quantities import parse_duration
from bh_solvers.report import scan_picture
from bh_solvers.simulation.scans import simulate
from tests.made_results import made_result


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_cxi(simulate(96)[0], "scan.cxi")


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr(scan_picture, "scan_figure", lambda scan, check, title: None)
    monkeypatch.setattr("bh_solvers.report.drawing.save_picture", lambda figure, path: path.touch())


def test_p25_without_a_focus_distance_is_reported_with_the_option(shared, capsys):
    assert run(["inspect", str(shared / "data/p25_near_field.cxi")]) == 0
    report = capsys.readouterr().out
    assert "200 of 100 × 100" in report and "12.658 keV" in report
    assert float(re.search(r"--focus-distance ([\d.]+)mm", report)[1]) == pytest.approx(3.65, rel=0.03)
    assert imread("p25_near_field.inspect.png").std() > 0.05


def test_the_cost_is_that_of_the_settings_of_a_run(capsys, no_drawing):
    Path("run.toml").write_text('output = "scan.h5"\nmemory = "1GB"\niterations = 7\nthreads = 1')
    assert run(["inspect", "scan.cxi", "--settings", "run.toml"]) == 0
    report = capsys.readouterr().out
    assert "they agree" in report and "would stop" not in report
    assert "budget of 1 GB" in report and re.search("on 1 thread, .* for 7\n", report)
    assert not Path("scan.h5").exists()
    assert run(["inspect", "scan.cxi", "--memory", "1MB"]) == 0
    assert "needs at least" in capsys.readouterr().out


def test_the_picture_never_lands_on_or_beside_a_read_only_input(tmp_path_factory, monkeypatch, no_drawing):
    elsewhere = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(elsewhere))
    assert run(["inspect", "scan.cxi", "-o", "scan.cxi"]) == 2
    Path("scan.cxi").chmod(0o444)
    assert run(["inspect", "scan.cxi"]) == 0
    assert list(Path().iterdir()) == [Path("scan.cxi")]
    assert len(list(elsewhere.glob("*/scan.inspect.png"))) == 1


def test_a_result_is_described(capsys):
    save_result(made_result(), "result.h5")
    assert run(["inspect", "result.h5"]) == 0
    assert "iterations = 2, delta_beta = 30.0" in capsys.readouterr().out


def test_several_scans_get_a_plan_for_their_volume_and_none_is_drawn_over(capsys, no_drawing):
    def seconds(count):
        names = [f"angle_{index}.cxi" for index in range(1, count)]
        for name in names:
            Path(name).touch()
        assert run(["inspect", "scan.cxi", *names]) == 0
        report = capsys.readouterr().out
        assert f"If the {count} inputs" in report and re.search(r"about \d+ × 96 × 96 voxels", report)
        return parse_duration(re.search(r"time of joint +about (\S+ \w+)", report)[1])

    assert seconds(400) > 2 * seconds(100)
    assert run(["inspect", "scan.cxi", "angle_1.cxi", "-o", "angle_1.cxi", "--overwrite"]) == 2
    assert run(["inspect", "scan.cxi", "lost.cxi"]) == 2 and "lost.cxi" in capsys.readouterr().err
