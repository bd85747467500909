from dataclasses import replace

import numpy as np
import pytest

from bh_solvers.cli.main import run
from bh_solvers.errors import InputError
from bh_solvers.io.loading import examine, load
from bh_solvers.simulation.scans import simulate
from tests.io import scan_forms as forms


def ptylab_file(folder, spoil=np.asarray):
    scan, _ = simulate(64, far_field=True, frames=30)
    pitch = scan.wavelength_m * scan.distance_m / (64 * scan.pixel_size_m)
    contents = {"ptychogram": spoil(scan.frames), "encoder": scan.positions * scan.pixel_size_m}
    contents |= {"wavelength": scan.wavelength_m, "dxd": pitch, "zo": scan.distance_m}
    return forms.write(folder / "scan.hdf5", contents)


def with_hot_pixels(frames):
    frames[:, 3::20, 5::20] = 1e9
    return frames


@pytest.mark.parametrize(
    "spoil",
    [
        np.asarray,
        with_hot_pixels,
        lambda frames: np.fft.ifftshift(frames, (1, 2)),
        lambda frames: frames / frames.max(),
        lambda frames: frames + np.random.default_rng(0).normal(1, 0.1, frames.shape) * frames.mean(),
    ],
)
@pytest.mark.parametrize("focus", [None, "0.1mm", "1mm", "-1mm", "10mm"])
def test_diffraction_patterns_are_not_read_as_near_field(tmp_path, spoil, focus):
    with pytest.raises(InputError, match="look like far-field.*--far-field") as caught:
        load(ptylab_file(tmp_path, spoil), focus_distance=focus)
    assert "--focus-distance" not in str(caught.value)


def test_the_user_has_the_last_word(tmp_path):
    path = ptylab_file(tmp_path)
    assert load(path, far_field=True).far_field
    assert not load(path, far_field=False, focus_distance="1mm").far_field


@pytest.mark.parametrize("command", ["inspect", "reconstruct"])
@pytest.mark.parametrize("flags", [[], ["--auto-geometry"]])
def test_no_command_advises_a_focus_distance(tmp_path, capsys, command, flags):
    output = tmp_path / ("a.png" if command == "inspect" else "a.h5")
    status = run([command, str(ptylab_file(tmp_path)), "-o", str(output), *flags])
    said = "".join(capsys.readouterr())
    assert "--far-field" in said and "--focus-distance" not in said
    assert status == (0 if command == "inspect" else 2)


@pytest.mark.parametrize("margin", [0, 78])
def test_a_small_near_field_beam_on_a_large_detector_passes(shared, tmp_path, margin):
    m = forms.p25(shared)
    m = replace(m, frames=np.pad(m.frames, [(0, 0), *[(margin, margin)] * 2]), bad=np.pad(m.bad, margin))
    path, options = forms.cxi(tmp_path, m)
    assert examine(path, **options).doubt is None
    assert not examine(path).looks_far_field


@pytest.mark.parametrize("photons", [0.1, 3, 1e5])
def test_dim_near_field_frames_with_hot_pixels_pass(tmp_path, photons):
    frames = with_hot_pixels(simulate(64, frames=12, photons=photons)[0].frames)
    path, options = forms.cxi(tmp_path, replace(forms.small(shape=(64, 64)), frames=frames))
    assert examine(path, **options).doubt is None
