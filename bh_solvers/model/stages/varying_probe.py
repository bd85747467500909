"""A beam that changes from frame to frame: w_k0 · wave, plus Σ w_kn · eigenprobe_n in the first mode."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.analysis.residual import Residual
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark, Panel
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.probe import PUBLISHED_SCALE, orthogonal_modes, probe_scale, variations
from bh_solvers.model.sweep import Chunk

_FIRST_SIZE = 0.03  # of an eigenprobe, as a share of the probe's norm
_MOST_SHOWN = 3  # eigenprobes in the picture


def stages_for(experiment: Any) -> list[Stage]:
    settings = experiment.settings
    if experiment.own.planes:  # Their sample's stage fits a flux for each frame.
        return []
    return [VaryingProbe(settings.varying_probe)] if settings.fit_flux or settings.varying_probe else []


def _flux_mark(residual: Residual) -> float:
    modelled = residual.modelled
    powers = np.maximum((modelled * modelled * residual.good).sum((1, 2)), 1e-30)
    return residual.correlation(modelled * ((residual.values * modelled).sum((1, 2)) / powers)[:, None, None])


def _flux_panels(datasets: Mapping[str, np.ndarray]) -> list[Panel]:
    return [Panel("Flux", datasets["flux"], "frame", "relative")] if "flux" in datasets else []


def _eigenprobe_panels(datasets: Mapping[str, np.ndarray]) -> list[Panel]:
    if not {"eigenprobes", "eigenprobe_weights"} <= datasets.keys():
        return []
    images = datasets["eigenprobes"]
    sizes = np.linalg.norm(images, axis=(1, 2)) / (np.linalg.norm(datasets["probe"][0]) or 1)
    changes = 100 * datasets["eigenprobe_weights"].real * sizes
    shown = [Panel(f"Eigenprobe {n + 1}", image, "probe") for n, image in enumerate(images[:_MOST_SHOWN])]
    return [*shown, Panel("Eigenprobe weights", changes, "frame", "% of the probe")]


EFFECTS = [
    Effect(
        name="flux",
        fault="the flux changes from frame to frame",
        described="a flux for each frame",
        options={"fit_flux": True},
        cost=1.2,
        part_of="varying_probe",
        by_default=["near field", "far field"],
        comes_with=["blur", "drift"],
        mark=Mark(_flux_mark, 0.4),
        by_frame=True,
        panels=_flux_panels,
    ),
    Effect(
        name="varying_probe",
        fault="the beam changes from frame to frame",
        described="a probe that varies from frame to frame (eigenprobes: {varying_probe})",
        options={"varying_probe": 1},
        cost=1.5,
        excludes={"holotomography": "--varying-probe changes one probe, and planes have one each"},
        changes_probe=True,
        guess=lambda far_field, variance: (0.25 if far_field else 0.3) + 0.19 * variance / (variance + 0.5),
        panels=_eigenprobe_panels,
    ),
]


class VaryingProbe(Stage):
    """weights: (frames, 1 + count). eigenprobes: (count, h, w) complex, if there are any.

    It is bilinear in the weights and the images, so `_mix` and its adjoint give all its derivatives.
    """

    place, curved, keeps_pattern = "beam", True, True

    def __init__(self, count: int) -> None:
        self.count, self.only_scales = count, count == 0
        self.unknowns = (Unknown("weights", "per_frame"), *[Unknown("eigenprobes")] * bool(count))

    def around(self, point: Blocks, kernels: Any) -> Blocks:
        return point | {"weights": kernels.xp.asarray(point["weights"].astype(point["probe"].real.dtype))}

    def forward(self, chunk: Chunk, at: Blocks, wave: Any) -> Any:
        return _mix(at["weights"][chunk.frames], wave, at)

    def tangent(self, chunk: Chunk, at: Blocks, wave: Any, d_wave: Any, u: Blocks) -> Any:
        change = _mix(at["weights"][chunk.frames], d_wave, u)
        if u["weights"] is not None:
            change += _mix(u["weights"][chunk.frames].astype(wave.real.dtype), wave, at)
        return change

    def adjoint(self, chunk: Chunk, at: Blocks, wave: Any, g: Any) -> Any:
        return _mix_adjoint(chunk, at["weights"][chunk.frames], wave, at, g)

    def second_order_term(self, chunk: Chunk, at: Blocks, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        weights = 0 * at["weights"] if u["weights"] is None else u["weights"]
        return _mix_adjoint(chunk, weights[chunk.frames].astype(wave.real.dtype), d_wave, u, g)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        frames = len(point["positions"])
        found = {"weights": np.zeros((frames, 1 + self.count))}
        known = point.get("weights", np.ones((frames, 1)))[:, : 1 + self.count]
        found["weights"][:, : known.shape[1]] = known
        if self.count:
            found["eigenprobes"] = _FIRST_SIZE * variations(point["probe"][0], self.count)
            known = point.get("eigenprobes", found["eigenprobes"][:0])[: self.count]
            found["eigenprobes"][: len(known)] = known
        return found

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        kernels, images = (
            lighting.algebra.kernels,
            [lighting.point["probe"], *lighting.point.get("eigenprobes", ())],
        )
        norms = kernels.xp.stack([kernels.xp.asarray(kernels.dot(a, a)) for a in images])
        norms = kernels.to_host(norms * lighting.mean_transmission)
        return {"weights": 1 / (norms + 1e-6 * norms[0]), "eigenprobes": probe_scale(lighting)}

    def published_scalings(self, lighting: Lighting, mean_intensity: float) -> dict[str, Any]:
        return {
            "weights": 1 / (lighting.point["probe"].size * mean_intensity),
            "eigenprobes": PUBLISHED_SCALE,
        }

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        """The frames that are used get a mean flux of one."""
        weights = point["weights"] * np.where(point["weights"][:, :1] < 0, -1, 1)
        scale = float(np.sqrt(np.mean(weights[used, 0] ** 2)))
        found, probe = {"flux": (weights[:, 0] / scale) ** 2}, point["probe"] * scale
        if not self.count:
            return found | {"probe": orthogonal_modes(probe)}
        # The eigenprobes belong to the first mode, so only the others may be mixed.
        found["probe"] = np.concatenate([probe[:1], orthogonal_modes(probe[1:])])
        return found | {"eigenprobes": point["eigenprobes"].copy(), "eigenprobe_weights": weights[:, 1:]}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        if "flux" not in datasets:
            return {}
        if "eigenprobes" not in datasets:
            return {"weights": np.sqrt(datasets["flux"])[:, None]}
        weights = np.column_stack([np.sqrt(datasets["flux"]), datasets["eigenprobe_weights"]])
        return {"weights": weights, "eigenprobes": datasets["eigenprobes"]}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(self.count * window[0] * window[1], 5)


def _floats(array: Any) -> Any:
    """Real and imaginary parts side by side: real arithmetic is quicker."""
    return array.view(array.real.dtype)


def _mix(weights: Any, wave: Any, images: Blocks) -> Any:
    probes = weights[:, 0, None, None, None] * _floats(wave)
    for n, eigenprobe in enumerate(images.get("eigenprobes", ())):
        probes[:, 0] += weights[:, 1 + n, None, None] * _floats(eigenprobe)
    return probes.view(wave.dtype)


def _mix_adjoint(chunk: Chunk, weights: Any, wave: Any, images: Blocks, g: Any) -> Any:
    """The adjoints of `_mix` in the weights and in the images. Returns the wave's."""
    einsum, each, out = chunk.kernels.xp.einsum, _floats(g), chunk.zeros(wave)
    if len(wave) == 1:
        _floats(out)[0] += einsum("k,kmyx->myx", weights[:, 0], each)
    else:
        _floats(out)[...] += weights[:, 0, None, None, None] * each
    if "eigenprobes" in images:
        _floats(chunk.gradient("eigenprobes"))[...] += einsum("kn,kyx->nyx", weights[:, 1:], each[:, 0])
    if (g_weights := chunk.gradient("weights")) is not None:
        rows = einsum("kmyx,myx->kmy", each, _floats(wave)[0]) if len(wave) == 1 else each * _floats(wave)
        g_weights[:, 0] += rows.reshape(len(rows), -1).sum(1, dtype="float64")
        if "eigenprobes" in images:
            rows = einsum("kyx,nyx->kny", each[:, 0], _floats(images["eigenprobes"]))
            g_weights[:, 1:] += rows.sum(2, dtype="float64")
    return out
