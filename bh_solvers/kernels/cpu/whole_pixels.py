"""`exit_waves` and `exit_adjoint` of `windows` for positions at whole pixels, which need no filter."""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.simd import LANES, block, conj, kernel, load_complex, pointer, store_complex


@kernel
def _exit_waves(obj: Any, probe: Any, corners: Any, out: Any) -> None:
    count, modes, h, w = out.shape
    for k in range(count):
        for m in range(modes):
            for y in range(h):
                patch = pointer(obj, 2 * ((corners[k, 0] + y) * obj.shape[1] + corners[k, 1]))
                beam, wave = (
                    pointer(probe, 2 * (m * h + y) * w),
                    pointer(out, 2 * ((k * modes + m) * h + y) * w),
                )
                for first in range(0, w, LANES):
                    at = 2 * min(first, w - LANES)
                    store_complex(wave, at, load_complex(beam, at) * load_complex(patch, at))


@kernel
def _exit_adjoint(obj: Any, probe: Any, corners: Any, waves: Any, g_obj: Any, g_probe: Any) -> None:
    count, modes, h, w = waves.shape
    for k in range(count):
        for m in range(modes):
            for y in range(h):
                under, row = 2 * ((corners[k, 0] + y) * obj.shape[1] + corners[k, 1]), 2 * (m * h + y) * w
                patch, g_patch = pointer(obj, under), pointer(g_obj, under)
                beam, g_beam = pointer(probe, row), pointer(g_probe, row)
                wave = pointer(waves, 2 * k * modes * h * w + row)
                for first in range(0, w, LANES):
                    x, fresh = block(first, w)
                    at = 2 * x
                    z = fresh * load_complex(wave, at)
                    store_complex(g_patch, at, load_complex(g_patch, at) + conj(load_complex(beam, at)) * z)
                    store_complex(g_beam, at, load_complex(g_beam, at) + conj(load_complex(patch, at)) * z)


def _check(images: list[Any], probes: list[Any], corners: np.ndarray, waves: Any) -> None:
    """That the kernels will stay inside these arrays."""
    assert all(a.dtype == np.complex64 and a.flags.c_contiguous for a in (*images, *probes, waves))
    assert all(a.shape == images[0].shape for a in images) and waves.shape[-1] >= LANES
    assert all(a.shape == (1, *waves.shape[1:]) for a in probes) and corners.shape == (len(waves), 2)
    assert corners.min() >= 0 and (corners + waves.shape[-2:] <= images[0].shape).all()


def exit_waves(obj: Any, probe: Any, corners: np.ndarray, out: Any) -> None:
    """probe: (1, modes, h, w). corners: (frames, 2), the object's pixel under each wave's first."""
    _check([obj], [probe], corners, out)
    _exit_waves(obj, probe, corners, out)


def exit_adjoint(obj: Any, probe: Any, corners: np.ndarray, waves: Any, g_obj: Any, g_probe: Any) -> None:
    _check([obj, g_obj], [probe, g_probe], corners, waves)
    _exit_adjoint(obj, probe, corners, waves, g_obj, g_probe)
