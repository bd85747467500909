"""Tensors as NumPy or CuPy arrays and back, sharing their memory."""

from typing import Any

import numpy as np
import torch

from bh_solvers import InputError
from bh_solvers.hosting import SMALLEST_SIDE, array_module


def as_array(tensor: torch.Tensor) -> Any:
    tensor = tensor.detach().resolve_conj().contiguous()
    return array_module("cuda").from_dlpack(tensor) if tensor.is_cuda else tensor.numpy()


def as_tensor(array: Any) -> torch.Tensor:
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.from_dlpack(array)


def check_device(probe: torch.Tensor) -> None:
    device = probe.device.type
    if device not in ("cpu", "cuda"):
        raise InputError(
            f"bh_ptychi runs on a CPU or with CUDA, not on {device}: set reconstructor_options.default_device"
        )
    if min(probe.shape[-2:]) < SMALLEST_SIDE:
        raise InputError(
            f"each side of probe_data needs {SMALLEST_SIDE} pixels, not {tuple(probe.shape[-2:])}"
        )
    if device == "cuda" and probe.dtype != torch.complex64:
        raise InputError("on a GPU, reconstructor_options.default_dtype must be FLOAT32")
