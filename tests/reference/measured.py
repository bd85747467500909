"""The measured P25 near-field scan as a textbook model, with a plain starting point."""

from pathlib import Path

import h5py
import numpy as np

from tests.reference.textbook import Model

FILE = Path(__file__).parents[3] / "shared" / "data" / "p25_near_field.cxi"
FOCUS_TO_SAMPLE = 3.65e-3


def load(margin=14, path=FILE):
    """Model, start, fresnel and total counts; the probe is 2 * margin wider than a frame."""
    with h5py.File(path) as f:
        detector = f["entry_1/instrument_1/detector_1"]
        frames, good = detector["data"][()], detector["mask"][()] == 0
        z2, pitch = float(detector["distance"][()]), float(detector["x_pixel_size"][()])
        wavelength = float(f["entry_1/instrument_1/source_1/wavelength"][()])
        translation = f["entry_1/sample_1/geometry_1/translation"][()].astype(float)
    magnification = 1 + z2 / FOCUS_TO_SAMPLE
    pixel = pitch / magnification
    fresnel = wavelength * z2 / magnification / pixel**2
    frames = np.maximum(frames, 0) * good
    size = frames.shape[-1] + 2 * margin
    pos = translation[:, [1, 0]] / pixel
    pos += 16 - pos.min(0)
    model = Model(np.sqrt(frames, dtype=np.float32), size, fresnel, pos, good.astype(np.float32))
    probe = model.backpropagate(np.sqrt(frames.mean(0), dtype=np.float32)[None].astype(np.complex64))[0]
    obj = np.ones(np.ceil(pos.max(0)).astype(int) + size + 16, np.complex64)
    return model, (obj, probe, pos), fresnel, float(frames.sum())
