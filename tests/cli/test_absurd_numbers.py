import pytest

import bh_solvers
from bh_solvers.cli.main import run
from tests.io import scan_forms as forms

HUGE = "1" + "0" * 400


@pytest.mark.parametrize(
    "flag",
    [
        "--delta-beta=1e300",
        "--delta-beta=nan",
        "--focus-distance=1e-300m",
        "--focus-distance=1e-14m",
        "--focus-distance=-1e300m",
        "--energy=1e-300keV",
        "--memory=1e300GB",
        "--threads=1000000000",
        f"--iterations={HUGE}",
        f"--probe-modes={HUGE}",
        f"--varying-probe={HUGE}",
    ],
    ids=lambda flag: flag[:30],
)
def test_reconstruct_names_an_absurd_number(tmp_path, capsys, flag):
    path, _ = forms.cxi(tmp_path, forms.small())
    assert run(["reconstruct", str(path), "-o", str(tmp_path / "a.h5"), "--focus-distance=3.65mm", flag]) == 2
    assert flag[2:].split("=")[0] in capsys.readouterr().err.replace("_", "-")


@pytest.mark.parametrize(
    "flags",
    [
        *(f"--{name}=1e300" for name in ("position-error", "probe-variation", "flux-drift", "background")),
        *(f"--{name}=1e300 --angles=2" for name in ("position-error", "jitter", "axis-offset")),
        pytest.param(f"--frames={HUGE}", id="frames"),
    ],
)
def test_simulate_names_an_absurd_number(tmp_path, capsys, flags):
    assert run(["simulate", "-o", str(tmp_path / "a.cxi"), "--size=16", *flags.split()]) == 2
    assert flags[2:].split("=")[0] in capsys.readouterr().err.replace("_", "-")


@pytest.mark.parametrize("name", ["pixel_size_m", "wavelength_m", "distance_m"])
@pytest.mark.parametrize("value", [1e-300, 1e300, 10**400], ids=["tiny", "huge", "no float"])
def test_a_scan_names_an_absurd_length(name, value):
    m = forms.small()
    lengths = {"pixel_size_m": 1e-7, "wavelength_m": 1e-10, "distance_m": 1e-3} | {name: value}
    with pytest.raises(bh_solvers.InputError, match=name):
        bh_solvers.Scan(m.frames, m.translation[:, :2], **lengths)
