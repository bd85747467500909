"""Several scans of one object. Each has an exposure of its own, and may have a probe of its own.

Both stages read the frame table's column of scans. It travels in the point, as a table that is never refined,
so that each rank has its own frames' rows and the flats can have theirs.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bh_solvers.acquisition.flat_frames import FlatFrames
from bh_solvers.acquisition.table import scan_means
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Panel
from bh_solvers.model.noise import Light
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.probe import BOOST, PUBLISHED_SCALE, Probe, mode_maps, probe_scale
from bh_solvers.model.sweep import Chunk

SCANS, AMPLITUDES, CHANGES = "scan_of_frame", "scan_amplitudes", "probe_changes"
_COLUMN = Unknown(SCANS, "per_frame")
_EXPOSURES, _OFFSETS, _PROBES = "scan_exposures", "scan_offsets", "scan_probes"
_TRIAL_ITERATIONS = 6  # In the first few, the joins between the scans still outweigh a small difference.
_LEAST_GAIN = 1.08  # the ratio of the misfits. Scans of one beam gave up to 1.05, for their unequal starts.
_MOST_TOLD, _MOST_SHOWN = 8, 4  # scans in the summary, and in the picture


def stages_for(experiment: Any) -> list[Stage]:
    scan, table = experiment.scan, experiment.scan.table
    if table is None:
        return []
    own = [ScanProbes(table.scans, experiment.modes)] * experiment.settings.probe_per_scan
    return [*own, Exposures(table.scans, table.names, scan.positions)]


def _in_start(without: Any, with_it: Any, point: Blocks, trials: Any) -> tuple[Blocks, bool]:
    """A few iterations with each model tell. No gradient does: the object takes up most of a defocus."""
    points, misfits = [], []
    for setup in (without.plain(), with_it.plain()):
        start = setup.add_missing_unknowns(point)
        points.append(trials.solved(setup, start, _TRIAL_ITERATIONS, holds_scale=True)[0])
        misfits.append(trials.misfit_of(setup, points[-1]))
    # Each further probe has about as many numbers as two frames, and fits that share of the noise.
    left = 1 - 2 * (len(without.store.parts) - 1) / np.count_nonzero(without.store.counts)
    is_shown = bool(left * misfits[0] > _LEAST_GAIN * misfits[1])
    return points[is_shown], is_shown


def _panels(datasets: Mapping[str, np.ndarray]) -> list[Panel]:
    probes = datasets.get(_PROBES, ())[:_MOST_SHOWN]
    shown = [Panel(f"Probe of scan {n}", probe[0], "probe") for n, probe in enumerate(probes)]
    if _EXPOSURES in datasets:
        shown.insert(0, Panel("Exposure", datasets[_EXPOSURES][datasets[SCANS]], "frame", "relative"))
    return shown


EFFECTS = [
    Effect(
        name="probe_per_scan",
        fault="the beam changes from one scan to the next",
        described="a probe for each scan",
        options={"probe_per_scan": True},
        cost=1.1,
        excludes=dict.fromkeys(
            ["one scan", "series", "joint"], "--probe-per-scan is for one object from several scans"
        ),
        changes_probe=True,
        is_slow=True,
        in_start=_in_start,
        panels=_panels,
    )
]


def _column(point: Blocks) -> np.ndarray:
    return np.rint(point[SCANS][:, 0]).astype(int)


def _frames_in(lighting: Lighting) -> np.ndarray:
    """How many each scan has, over all ranks."""
    counts = np.bincount(_column(lighting.point), minlength=len(lighting.point[AMPLITUDES]))
    return lighting.algebra.comm.sum(counts.astype(float))


class Exposures(Stage):
    """scan_amplitudes: (scans,), the root of each one's exposure. The frames' mean exposure stays about one.

    It stands last, so that a background grows with the exposure, and that all frames share the probe's wave.
    scans, stated: of all frames, the scan and the position that the stage gave.
    """

    place, curved, only_scales = "incoherent", True, True
    unknowns = (Unknown(AMPLITUDES, "numbers"), _COLUMN)

    def __init__(self, scans: np.ndarray, names: list[str], stated: np.ndarray) -> None:
        self._scans, self._names, self._stated = scans, names, stated

    def around(self, point: Blocks, kernels: Any) -> tuple[np.ndarray, np.ndarray]:
        return _column(point), point[AMPLITUDES]

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        return _scaled(chunk, at, at[1], wave)

    def tangent(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks) -> Any:
        change = _scaled(chunk, at, at[1], d_wave)
        if u[AMPLITUDES] is not None:
            change += _scaled(chunk.writing(AMPLITUDES), at, u[AMPLITUDES], wave)
        return change

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        return _pulled(chunk, at, at[1], wave, g)

    def second_order_term(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        return _pulled(chunk, at, 0 * at[1] if u[AMPLITUDES] is None else u[AMPLITUDES], d_wave, g)

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        found = point.get(AMPLITUDES, np.ones(len(self._names)))
        return {AMPLITUDES: found, SCANS: self._scans[:, None].astype(float)}

    def exposures(self, point: Blocks) -> np.ndarray:
        return point[AMPLITUDES][_column(point)] ** 2

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        probe, roots, frames = lighting.point["probe"], lighting.point[AMPLITUDES], _frames_in(lighting)
        light = float(lighting.algebra.kernels.dot(probe, probe)) * float(lighting.mean_transmission)
        # What all scans have in common is left to the probe.
        return {AMPLITUDES: lambda g: (g / frames - roots * (roots @ g) / (frames @ roots**2)) / light}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        offsets = scan_means((point["positions"] - self._stated)[used], self._scans[used], len(self._names))
        return {SCANS: self._scans.copy(), _EXPOSURES: point[AMPLITUDES] ** 2, _OFFSETS: offsets - offsets[0]}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        is_ours = np.array_equal(datasets.get(SCANS, ()), self._scans)
        return {AMPLITUDES: np.sqrt(datasets[_EXPOSURES])} if is_ours else {}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        exposures, offsets = datasets[_EXPOSURES] / datasets[_EXPOSURES][0], datasets[_OFFSETS].round(2) + 0
        if len(self._names) > _MOST_TOLD:
            return [
                f"Against {self._names[0]}, the scans have {exposures.min():.3g} to {exposures.max():.3g} "
                f"times the exposure, and lie up to {np.hypot(*offsets.T).max():.1f} pixels from their "
                "stated places."
            ]
        return [
            f"{name} has {exposure:.3g} times the exposure of {self._names[0]}, and lies {down:+.2f} rows "
            f"and {across:+.2f} columns from its stated place."
            for name, exposure, (down, across) in [*zip(self._names, exposures, offsets, strict=True)][1:]
        ]

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=5)


def _factors(chunk: Chunk, at: Any, of_scans: np.ndarray, like: Any) -> Any:
    return chunk.kernels.xp.asarray(of_scans[at[0][chunk.frames], None, None, None].astype(like.real.dtype))


def _floats(waves: Any) -> Any:
    return waves.view(waves.real.dtype)


def _scaled(chunk: Chunk, at: Any, of_scans: np.ndarray, light: Any) -> Any:
    """The real mode of a `Light` is then no longer the same in all frames, so it becomes one of the waves."""
    waves, real_mode = light if isinstance(light, Light) else Light(light)
    modes, factors = waves.shape[1], _factors(chunk, at, of_scans, waves)
    out = chunk.output((modes + (real_mode is not None), *waves.shape[2:]), waves.dtype)
    chunk.kernels.xp.multiply(_floats(waves), factors, out=_floats(out)[:, :modes])
    if real_mode is not None:
        out[:, modes] = factors[:, 0] * real_mode
    return out


def _pulled(chunk: Chunk, at: Any, of_scans: np.ndarray, light: Any, g: Any) -> Any:
    """The adjoints of `_scaled` in the scans' factors and in the light. Returns the light's."""
    waves, real_mode = light if isinstance(light, Light) else Light(light)
    xp, modes, factors = chunk.kernels.xp, waves.shape[1], _factors(chunk, at, of_scans, waves)
    if (sums := chunk.gradient(AMPLITUDES)) is not None:
        products = xp.einsum("kmyx,kmyx->kmy", _floats(waves), _floats(g)[:, :modes]).sum((1, 2), dtype=float)
        if real_mode is not None:
            products += (g[:, modes].real * real_mode).sum((1, 2), dtype=float)
        sums[xp.arange(len(g)), xp.asarray(at[0][chunk.frames])] += products
    out = chunk.output(waves.shape[1:], waves.dtype)
    xp.multiply(_floats(g)[:, :modes], factors, out=_floats(out))
    if real_mode is None:
        return out
    pull = chunk.zeros(real_mode)
    pull += (factors[:, 0] * g[:, modes].real).sum(0)
    return Light(out, pull)


class ScanProbes(Probe):
    """probe_changes: (scans, modes, h, w) complex, what each scan adds to the probe, their mean."""

    unknowns, keeps_pattern = (*Probe.unknowns, Unknown(CHANGES), _COLUMN), True

    def __init__(self, scans: np.ndarray, modes: int) -> None:
        self._scans, self._count, self._modes = scans, int(scans[-1]) + 1, modes

    def around(self, point: Blocks, kernels: Any) -> Blocks:
        return point | {SCANS: _column(point)}

    def forward(self, chunk: Chunk, at: Blocks, wave: None) -> Any:
        return self.tangent(chunk, at, None, None, at)

    def tangent(self, chunk: Chunk, at: Blocks, wave: None, d_wave: None, u: Blocks) -> Any:
        runs, out = [*_runs(at[SCANS][chunk.frames])], chunk.output(u["probe"].shape, u["probe"].dtype)
        out = out[:1] if len(runs) == 1 else out  # Frames of one scan share their wave.
        for scan, frames in runs:
            out[frames] = u["probe"] + u[CHANGES][scan]
        return out

    def adjoint(self, chunk: Chunk, at: Blocks, wave: None, g: Any) -> None:
        shared, own = chunk.gradient("probe"), chunk.gradient(CHANGES)
        for scan, frames in _runs(at[SCANS][chunk.frames]):
            pull = g[frames].sum(0)
            shared += pull
            own[scan] += pull

    def gradient_buffer(self, chunk: Chunk) -> None:
        return None

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        changes = np.zeros((self._count, *point["probe"].shape), np.complex64)
        known = point.get(CHANGES, changes)[:, : len(point["probe"])]
        changes[:, : known.shape[1]] = known
        return {"probe": point["probe"], CHANGES: changes, SCANS: self._scans[:, None].astype(float)}

    def for_flats(self, flats: FlatFrames) -> Blocks:
        return {} if flats.scans is None else {SCANS: flats.scans[:, None].astype(float)}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        maps = mode_maps(lighting, lighting.mode_powers, probe_scale(lighting))
        scale = lighting.boosting(lighting.point["probe"], maps, BOOST)
        return {"probe": scale, CHANGES: scaling_of_changes(lighting, lambda scan, g: scale(g))}

    def published_scalings(self, lighting: Lighting, mean_intensity: float) -> dict[str, Any]:
        return dict.fromkeys(("probe", CHANGES), PUBLISHED_SCALE)

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return super().results(point, used) | {_PROBES: point["probe"] + point[CHANGES]}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        if _PROBES not in datasets or len(datasets[_PROBES]) != self._count:
            return {"probe": datasets["probe"]}
        probe = np.average(datasets[_PROBES], 0, np.bincount(self._scans) * datasets[_EXPOSURES])
        probe = probe.astype(np.complex64)
        return {"probe": probe, CHANGES: datasets[_PROBES] - probe}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(self._count * self._modes * window[0] * window[1], 3)


def scaling_of_changes(lighting: Lighting, scale: Callable[[int, Any], Any]) -> Callable[[Any], Any]:
    """scale(scan, gradient): the scaling of that scan's probe, if all frames were its own.

    What the scans' steps have in common is left to the probe.
    """
    light = _frames_in(lighting) * lighting.point[AMPLITUDES] ** 2
    shares, xp = (light / light.sum()).tolist(), lighting.algebra.kernels.xp

    def scaled(gradient: Any) -> Any:
        common = gradient.sum(0)
        steps = xp.stack([scale(scan, gradient[scan] / share - common) for scan, share in enumerate(shares)])
        steps -= sum(share * step for share, step in zip(shares, steps, strict=True))
        return steps

    return scaled


def _runs(scans: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each scan among these frames, and its frames' places."""
    firsts = [0, *(np.flatnonzero(np.diff(scans)) + 1).tolist()]
    for first, end in zip(firsts, [*firsts[1:], len(scans)], strict=True):
        yield int(scans[first]), slice(first, end)
