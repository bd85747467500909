import numpy as np
import pytest
import torch
from bh_ptychi.operators import HostPropagator, HostShifter
from hypothesis import given
from hypothesis import strategies as st
from ptychi import image_proc, propagate, utils

from bh_solvers.operators import check_propagator, check_shifter


@pytest.fixture(autouse=True)
def single_precision():
    """Pty-Chi keeps the last task's precision in globals."""
    torch.set_default_dtype(torch.float32)
    utils.set_default_complex_dtype(torch.complex64)


@pytest.mark.parametrize("shape", [(16, 16), (15, 22)])
@pytest.mark.parametrize(
    "kind, distance",
    [("Fourier", None), ("AngularSpectrum", 1e-3), ("FresnelTransform", 0.01), ("FresnelTransform", -0.01)],
)
def test_each_propagator_has_its_adjoint_and_keeps_the_counts(kind, distance, shape):
    geometry = [
        propagate.WavefieldPropagatorParameters.create_simple(1e-10, *shape[::-1], 1e-7, 1e-7, distance or 1)
    ]
    host = getattr(propagate, f"{kind}Propagator")(*geometry * bool(distance))
    wave = torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    propagator, out = HostPropagator(host, wave), np.empty(shape, np.complex64)
    check_propagator(propagator, shape, shape)
    propagator.forward(wave.numpy(), out)
    assert np.linalg.norm(out) == pytest.approx(np.linalg.norm(wave), rel=1e-5)
    assert np.allclose(out * propagator.gain, host.propagate_forward(wave), rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("shape, pad", [((16, 16), 0), ((15, 22), 3), ((12, 9), 30)])
def test_the_shifter_has_its_adjoints_and_derivatives(shape, pad, dtype):
    torch.set_default_dtype(torch.float64 if dtype is np.complex128 else torch.float32)
    check_shifter(HostShifter(pad), shape, dtype=dtype)


@given(st.integers(0, 999), st.integers(8, 15), st.integers(8, 15), st.integers(0, 5))
def test_patches_are_the_hosts_also_beyond_the_objects_edge(seed, h, w, pad):
    rng = np.random.default_rng(seed)
    obj = rng.standard_normal((40, 2 * 37)).astype(np.float32).view(np.complex64)
    corners = rng.integers(-20, 45, 2) + rng.integers(0, 40, (3, 2)) / 8
    centres = torch.tensor(corners + [(h - 1) / 2, (w - 1) / 2], dtype=torch.float32)
    found = np.empty((3, h, w), np.complex64)
    HostShifter(pad).forward(obj, corners, found)
    assert np.allclose(
        found, image_proc.extract_patches_fourier_shift(torch.tensor(obj), centres, (h, w), pad), atol=1e-4
    )
