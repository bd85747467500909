"""Each Numba kernel against the plain one, on shapes that do not fill the SIMD lanes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels import cpu, plain
from bh_solvers.model.exit_waves import ExitWaves, FusedExitWaves
from bh_solvers.operators import SincShifter

sides, seeds, few = st.integers(8, 45), st.integers(0, 2**16), st.integers(1, 3)


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def assert_same(found, expected, tolerance=2e-5):
    for a, b in zip(found, expected, strict=True):
        if b is not None:
            np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize("length", [12, 16, 24, 40, 60, 72, 100, 128, 360, 640, 1280, 1500])
def test_convolution_of_every_kind_of_length(length):
    rng = np.random.default_rng(length)
    waves, transfers = noise(rng, 2, length - 3, 19), (noise(rng, length), noise(rng, 20))
    for axes in ((1, 2), (2, 1)):
        found = []
        for kernels in (cpu, plain):
            found.append(np.empty((2, length - 1, 9), np.complex64).transpose(0, *axes).copy())
            filters = [kernels.LineFilter(transfers[axis - 1]) for axis in axes]
            kernels.convolve(waves.transpose(0, *axes), *filters, found[-1])
        assert_same(found[:1], found[1:])


@pytest.mark.parametrize("shape", [(8, 12), (20, 128), (60, 32), (512, 24), (28, 16), (16, 33)], ids=str)
@pytest.mark.parametrize("inverse", [False, True])
def test_fourier_transform_of_every_kind_of_length_also_in_place(shape, inverse):
    waves = noise(np.random.default_rng(0), 2, 2, *shape)
    expected = (np.fft.ifft2 if inverse else np.fft.fft2)(waves, norm="ortho")
    cpu.fourier(waves, inverse, waves)
    assert_same([waves], [expected])


def test_a_length_with_a_large_factor_is_refused():
    with pytest.raises(ValueError, match="28"):
        cpu.LineFilter(np.ones(28))


@given(sides, sides, few, st.booleans(), st.booleans(), seeds)
def test_fused_exit_waves_with_tangent_and_adjoint(h, w, modes, own_probes, moving, seed):
    rng = np.random.default_rng(seed)
    obj, d_obj = noise(rng, 2, h + 13, w + 15)
    probes, d_probes = noise(rng, 2, 3 if own_probes else 1, modes, h, w)
    positions = np.array([[3.0, 3.0], [9.9, 11.9], rng.uniform(3, 9, 2)])  # The first two touch the edges.
    waves, moves = noise(rng, 3, modes, h, w), rng.standard_normal((3, 2)) if moving else None

    def results(stage, dtype):
        def cast(a):
            return a.astype(dtype)

        out = [np.zeros(waves.shape, dtype) for _ in range(2)]
        gradients = [cast(d_obj), cast(d_probes), np.ones((3, 4)) if moving else None]
        stage.forward(slice(0, 3), cast(probes), out[0])
        stage.tangent(slice(0, 3), cast(probes), cast(d_obj), cast(d_probes), moves, out[1])
        stage.adjoint(slice(0, 3), cast(probes), cast(waves), *gradients)
        return out + gradients

    expected = results(ExitWaves(plain, SincShifter(), obj.astype(complex), positions), complex)
    assert_same(results(FusedExitWaves(cpu, SincShifter(), obj, positions), np.complex64), expected)
    assert_same(results(ExitWaves(cpu, SincShifter(), obj, positions), np.complex64), expected)


@pytest.mark.parametrize("position", [(2.9, 5), (5, 2.9), (9, 5), (5, 9)])
def test_a_window_beyond_the_object_is_an_error_and_no_stray_read(position):
    obj, out = np.ones((20, 20), np.complex64), np.empty((1, 8, 8), np.complex64)
    with pytest.raises(IndexError):
        SincShifter().forward(obj, np.array([position], float), out)


@given(sides, sides, few, st.booleans(), st.booleans(), st.booleans(), st.booleans(), seeds)
def test_detector_kernels(h, w, modes, poisson, exact, background, secant, seed):
    rng = np.random.default_rng(seed)
    waves, u, v = noise(rng, 3, 2, modes, h, w)
    amplitudes = np.sqrt(rng.poisson(2.0, (2, h, w))).astype(np.float32)
    amplitudes[rng.random(amplitudes.shape) < 0.1] = -1
    stray, u_stray, v_stray = rng.standard_normal((3, h, w)).astype(np.float32) if background else [None] * 3

    def results(kernels):
        at, out, sums = (
            (waves, amplitudes, stray, poisson),
            np.zeros((2, *waves.shape), np.complex64),
            np.ones((2, 2, 3)),
        )
        g_stray = np.ones((2, h, w), np.float32) if background else [None] * 2
        kernels.detector_gradient(*at, out[0], g_stray[0], sums[0])
        kernels.detector_hessian(*at, exact, u, u_stray, v, v_stray, secant, sums[1])
        kernels.detector_operator(*at, exact, u, u_stray, out[1], g_stray[1])
        return [*out, *sums, *g_stray]

    assert_same(results(cpu), results(plain), 1e-4)


@pytest.mark.parametrize("kernels", [cpu, plain])
@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.parametrize("counts", [0, 5])
def test_zero_model_intensity_gives_finite_numbers(kernels, poisson, counts):
    waves, u = np.zeros((1, 1, 8, 8), np.complex64), np.ones((1, 1, 8, 8), np.complex64)
    at = (waves, np.full((1, 8, 8), counts**0.5, np.float32), None, poisson)
    out, sums = np.empty((2, *u.shape), np.complex64), np.zeros((1, 3))
    kernels.detector_gradient(*at, out[0], None, sums)
    kernels.detector_hessian(*at, False, u, None, u, None, False, sums)
    kernels.detector_operator(*at, False, u, None, out[1], None)
    assert np.isfinite(out).all() and np.isfinite(sums).all()


@given(st.integers(1, 1500), seeds)
def test_vector_algebra(size, seed):
    u, v = noise(np.random.default_rng(seed), 2, size)
    assert cpu.dot(u, v) == pytest.approx(np.vdot(u.astype(complex), v).real, abs=1e-6 * size)
    expected = 2 * u - 0.5 * v
    cpu.combine(2.0, u, -0.5, v, u)
    assert_same([u], [expected])


@given(sides, sides, st.integers(1, 7), st.booleans(), seeds)
def test_to_and_from_the_coarse_grid_in_bands(h, w, factor, imaginary, seed):
    rng = np.random.default_rng(seed)
    u, v = noise(rng, 2, h, w)
    scale, phase = rng.standard_normal((2, *plain.coarse_shape((h, w), factor))).astype(np.float32)

    def results(kernels, cut):
        coarse, fine, summed = np.zeros_like(scale), np.zeros_like(u), np.ones((60, 60), np.float32)
        for rows in (slice(0, cut), slice(cut, len(scale))):
            kernels.restrict(u, v, factor, imaginary, rows, coarse)
            kernels.prolong(u, v, scale, phase, factor, rows, fine)
        kernels.add_windows(scale, np.array([[0, 3], [5, 1]]), summed)
        return coarse, fine, summed

    assert_same(results(cpu, len(scale) // 2), results(plain, 0))
