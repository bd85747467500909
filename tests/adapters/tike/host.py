"""Tike for the tests: its parameters for a simulated scan, and its forward model."""

import numpy as np


def make_parameters(ptycho, scan, truth, algorithm, /, **changes):
    """A blank object and the true probe, on the truth's grid."""
    given = {
        "psi": np.ones((1, *truth.object.shape), np.complex64),
        "probe": truth.probe[None, None].astype(np.complex64),
        "scan": (scan.positions + (truth.positions - scan.positions).mean(0)).astype(np.float32),
        "object_options": ptycho.ObjectOptions(),
        "probe_options": ptycho.ProbeOptions(),
    }
    return ptycho.PtychoParameters(algorithm_options=algorithm, **given | changes)


def far_field_data(scan):
    return np.fft.ifftshift(scan.frames, (1, 2))


def modelled(ptycho, result, side):
    """The counts that Tike's own operators give for these parameters."""
    import cupy

    # Tike uploads every argument but this one.
    eigen_probe = None if result.eigen_probe is None else cupy.asarray(result.eigen_probe)
    varying = {"eigen_probe": eigen_probe, "eigen_weights": result.eigen_weights}
    return ptycho.simulate(side, result.probe, result.scan, result.psi, **varying)


def misfit(ptycho, result, data):
    return ((np.sqrt(modelled(ptycho, result, data.shape[-1])) - np.sqrt(data)) ** 2).sum() / data.sum()


def costs(result):
    return np.array([np.mean(each) for each in result.algorithm_options.costs])


def assert_same(found, wanted, tolerance=1e-3):
    np.testing.assert_allclose(costs(found), costs(wanted), rtol=tolerance)
    for name in ("psi", "probe"):
        a, b = getattr(found, name), getattr(wanted, name)
        assert np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b), name
    np.testing.assert_allclose(found.scan, wanted.scan, atol=10 * tolerance)
