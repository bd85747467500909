"""Each CUDA kernel, and its fall-back in array operations, against plain NumPy in double precision."""

import importlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.kernels import cpu, kernels_for, plain
from bh_solvers.kernels.device import cuda_kernels
from bh_solvers.model.exit_waves import ExitWaves, FusedExitWaves
from bh_solvers.operators import (
    FourierShifter,
    FraunhoferPropagator,
    FresnelPropagator,
    SincShifter,
    check_propagator,
    check_shifter,
)

seeds, counts, flags = st.integers(0, 2**16), st.integers(1, 3), st.booleans()
# Sides on both sides of a thread's run, and images on both sides of a block's 1024 pixels.
shapes = st.tuples(st.integers(1, 45), st.integers(1, 45))


@pytest.fixture(scope="module")
def fused(cupy):
    assert cuda_kernels().__name__ == "bh_solvers.kernels.cuda"
    return cuda_kernels()


@pytest.fixture(scope="module", params=["cuda", "cuda.unfused"])
def kernels(fused, request):
    return importlib.import_module(f"bh_solvers.kernels.{request.param}")


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def real(rng, *shape):
    return rng.uniform(0.2, 2, shape).astype(np.float32)


class Host:
    """An argument that is not uploaded."""

    def __init__(self, value):
        self.value = value


def compare(xp, tested, truth, *arguments, tolerance=2e-5):
    """Call both, and compare every array afterwards: outputs must agree, and inputs stay as they were."""

    def convert(change):
        return [
            x.value if isinstance(x, Host) else change(x) if isinstance(x, np.ndarray) else x
            for x in arguments
        ]

    found, wanted = convert(xp.asarray), convert(lambda x: x.astype(np.result_type(x, np.float64)))
    tested(*found)
    truth(*wanted)
    for given_, a, b in zip(arguments, found, wanted, strict=True):
        if isinstance(given_, np.ndarray):
            np.testing.assert_allclose(
                a.get(), b, rtol=0, atol=tolerance * max(abs(b).max(), 1), equal_nan=False
            )


def compare_with_plain(kernels, name, *arguments, **options):
    compare(kernels.xp, getattr(kernels, name), getattr(plain, name), *arguments, **options)


def test_has_every_function_of_the_cpu_back_end(fused):
    assert [name for name in cpu.__all__ if not hasattr(fused, name)] == []


def test_arrays_choose_their_back_end(cupy, fused):
    assert kernels_for(cupy.ones((8, 8), np.complex64)) is fused
    assert kernels_for(cupy.ones((8, 8), np.complex128)) is fused.unfused
    assert kernels_for(np.ones((8, 8), np.complex64)) is cpu


@given(seeds, st.integers(1, 3000), st.sampled_from([np.complex64, np.float32, np.complex128]))
def test_dot_and_combine(kernels, seed, size, dtype):
    rng, xp = np.random.default_rng(seed), kernels.xp
    u, v = ((real if dtype is np.float32 else noise)(rng, size).astype(dtype) for _ in range(2))
    product = kernels.dot(xp.asarray(u), xp.asarray(v))
    assert isinstance(product, xp.ndarray) and product.shape == () and product.dtype == np.float64
    assert float(product) == pytest.approx(np.vdot(u.astype(complex), v).real, abs=1e-6 * size)
    compare_with_plain(kernels, "combine", 0.3, u, np.float64(-2), v, np.zeros_like(u))
    in_place = xp.asarray(u)
    kernels.combine(1, in_place, 0.5, xp.asarray(v), in_place)
    np.testing.assert_allclose(in_place.get(), u + 0.5 * v, atol=1e-6)


@given(seeds, counts, counts, shapes, flags, flags)
def test_exit_stage(fused, seed, count, modes, shape, own_probes, moving):
    rng, frames = np.random.default_rng(seed), slice(1, count + 1)
    obj, d_obj, g_obj = noise(rng, 3, shape[0] + 19, shape[1] + 23)
    probes, d_probes, g_probes = noise(rng, 3, count if own_probes else 1, modes, *shape)
    waves = noise(rng, count, modes, *shape)
    positions = rng.uniform(3, (16, 20), (count + 1, 2))
    positions[-1] = (3, 3) if seed % 2 else (15.9, 19.9)  # The taps reach the object's corner.
    moves, sums = (rng.standard_normal(s) if moving else None for s in ((count + 1, 2), (count, 4)))

    def method(kind, kernels, name):
        return lambda obj, *rest: getattr(kind(kernels, SincShifter(), obj, positions), name)(frames, *rest)

    calls = {
        "forward": (probes, waves),
        "tangent": (probes, d_obj, d_probes, moves, waves),
        "adjoint": (probes, waves, g_obj, g_probes, sums),
    }
    for name, arguments in calls.items():
        compare(
            fused.xp, method(FusedExitWaves, fused, name), method(ExitWaves, plain, name), obj, *arguments
        )


@given(seeds, counts, shapes)
def test_patches(kernels, seed, count, shape):
    rng = np.random.default_rng(seed)
    obj, stack = noise(rng, shape[0] + 20, shape[1] + 20), noise(rng, count, *shape)
    taps = [Host(rng.integers(0, 14, (count, 2))), *map(Host, rng.standard_normal((2, count, plain.TAPS)))]
    compare_with_plain(kernels, "patches", obj, *taps, stack)
    compare_with_plain(kernels, "patches_adjoint", stack, *taps, obj)


@pytest.mark.parametrize("position", [(2.9, 5), (5, 20.1)])
def test_a_window_beyond_the_object_is_refused(cupy, fused, position):
    obj, out = cupy.ones((32, 32), np.complex64), cupy.ones((1, 9, 9), np.complex64)
    with pytest.raises(IndexError, match="leave the object"):
        SincShifter().forward(obj, np.array([position]), out)
    with pytest.raises(IndexError, match="leave the object"):
        SincShifter().adjoint(out, np.array([position]), obj)


def test_arrays_of_another_kind_never_reach_a_kernel(cupy, fused):
    waves, sums = cupy.ones((2, 1, 8, 8), np.complex64), cupy.zeros((2, 2))
    for amplitudes in (cupy.ones((2, 8, 8)), cupy.ones((1, 8, 8), np.float32)):
        with pytest.raises(ValueError, match="expected float32"):
            fused.detector_gradient(waves, amplitudes, None, False, waves.copy(), None, sums)


@given(seeds, counts, counts, shapes, flags, flags, flags, flags)
def test_detector(kernels, seed, count, modes, shape, background, poisson, exact, secant):
    rng = np.random.default_rng(seed)
    waves, u, v, out = noise(rng, 4, count, modes, *shape)
    amplitudes = rng.choice([-1, 0, 1, 1, 1], (count, *shape)).astype(np.float32) * real(rng, count, *shape)
    stray, u_stray, v_stray, g_stray = real(rng, 4, *shape) if background else [None] * 4
    at, sums = (waves, amplitudes, stray, poisson), rng.standard_normal((count, 3))
    compare_with_plain(kernels, "detector_gradient", *at, out, g_stray, sums[:, :2].copy())
    compare_with_plain(kernels, "detector_hessian", *at, exact, u, u_stray, v, v_stray, secant, sums)
    compare_with_plain(kernels, "detector_operator", *at, exact, u, u_stray, out, g_stray)


@pytest.mark.parametrize("poisson", [False, True])
def test_detector_without_light(kernels, poisson):
    rng = np.random.default_rng(0)
    (u, out), amplitudes = noise(rng, 2, 1, 1, 3, 4), np.resize(np.float32([-1, 0, 3]), (1, 3, 4))
    at = (np.zeros_like(u), amplitudes, None, poisson)
    compare_with_plain(kernels, "detector_gradient", *at, out, None, np.zeros((1, 2)))
    compare_with_plain(kernels, "detector_hessian", *at, False, u, None, u, None, False, np.zeros((1, 3)))
    compare_with_plain(kernels, "detector_operator", *at, False, u, None, out, None)


@given(seeds, shapes, st.integers(1, 7), flags, flags)
def test_coarse_grid(kernels, seed, shape, factor, imaginary, all_rows):
    rng, coarse = np.random.default_rng(seed), plain.coarse_shape(shape, factor)
    (u, v, out), (scale, phase) = noise(rng, 3, *shape), real(rng, 2, *coarse)
    rows = slice(0, coarse[0]) if all_rows else slice(1, 2)
    compare_with_plain(kernels, "restrict", u, v, factor, imaginary, rows, scale)
    compare_with_plain(kernels, "prolong", u, v, scale, phase, factor, rows, out)


@pytest.mark.parametrize("count", [0, 3, 1100])
def test_add_windows(kernels, count):
    rng = np.random.default_rng(count)
    corners = Host(rng.integers(0, (14, 20), (count, 2)))
    compare_with_plain(kernels, "add_windows", real(rng, 7, 11), corners, real(rng, 20, 30))


@given(seeds, shapes, shapes, flags)
def test_transforms(fused, seed, shape, other, inverse):
    rng = np.random.default_rng(seed)
    waves, transfers = noise(rng, 2, 2, *shape), (noise(rng, 48), noise(rng, 60))

    def convolve(kernels):
        return lambda waves, out: kernels.convolve(waves, *map(kernels.LineFilter, transfers), out)

    compare(fused.xp, convolve(fused), convolve(plain), waves, noise(rng, 2, 2, *other))
    compare_with_plain(fused, "fourier", waves, inverse, np.zeros_like(waves))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_operators_pass_the_public_checks(cupy, dtype):
    check_propagator(FresnelPropagator((24, 30), (16, 20), 7.0), (24, 30), (16, 20), dtype=dtype, xp=cupy)
    check_propagator(FraunhoferPropagator(), (9, 12), (9, 12), dtype=dtype, xp=cupy)
    check_shifter(SincShifter(), (11, 14), dtype=dtype, xp=cupy)
    check_shifter(FourierShifter(), (11, 14), dtype=dtype, xp=cupy)
