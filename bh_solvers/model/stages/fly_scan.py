"""A sample that moves during each exposure: a frame is the mean intensity over points along a line."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.analysis.residual import Residual
from bh_solvers.kernels.device import namespace
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark
from bh_solvers.model.exit_waves import ExitWaves, exit_waves_at
from bh_solvers.model.layout import EDGE
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.sample import Sample
from bh_solvers.model.sweep import Chunk
from bh_solvers.model.valleys import times_quadratic
from bh_solvers.operators import Shifter

_NAME = "travel"
_FIRST_TRAVEL = 1.5  # pixels. At zero the gradient vanishes.
_FIRST_TURN = 0.4  # radians from the path, since the gradient across it vanishes too
_PIXELS_PER_POINT = 2.0  # With one more, Gauss's points then follow detail down to a period of four pixels.
_STICKS_FROM = 2.8  # pixels. A longer line reverses the finest contrast, which the object has then fitted.
_SOFT_BELOW = 5.0  # pixels: about the period of a sample's fine detail
_MOST_POINTS = 10  # that --auto chooses, which bounds its cost


def stages_for(experiment: Any) -> list[Stage]:
    settings = experiment.settings
    stage = FlyScan(experiment.shifter, experiment.window, settings.fly_points, exact=settings.paper)
    return [stage] * settings.fly_scan


def _mark(residual: Residual) -> float:
    """A motion adds its second moments times products of the wave's slopes."""
    moves = [{"positions": np.zeros_like(residual.point["positions"]) + move} for move in np.eye(2)]
    yy, xx, xy = residual.changes(moves, lambda wave, y, x: [(y, y), (x, x), (x, y)])
    return max(map(residual.with_counts, (yy, xx, yy + xx + 2 * xy, yy + xx - 2 * xy)))


def _more_points(datasets: Mapping[str, np.ndarray], options: dict[str, Any]) -> dict[str, Any] | None:
    """Too few points make a line look shorter than it is."""
    points = min(points_for(1.15 * datasets[_NAME]), _MOST_POINTS)
    return {"fly_points": points} if points > options.get("fly_points", points) else None


def _longer(datasets: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    travel = datasets[_NAME]
    return {_NAME: 1.5 * travel} if np.median(np.hypot(*travel.T)) > _STICKS_FROM else {}


EFFECTS = [
    Effect(
        name="motion",
        fault="the sample moves during an exposure, as in a fly scan",
        described="the sample's motion during each exposure, at {fly_points} points",
        options={"fly_scan": True, "fly_points": 2},
        advice={"fly_scan": True},
        cost=2.5,
        is_slow=True,
        excludes={"holotomography": "--fly-scan needs several frames of each view, and planes have one each"},
        mark=Mark(_mark, 0.2),
        refined=_more_points,
        beyond=_longer,
    )
]


def points_for(travel: np.ndarray) -> int:
    """How many points stand for nine in ten of these exposures."""
    return int(np.ceil(np.quantile(np.hypot(*travel.T), 0.9) / _PIXELS_PER_POINT + 1))


class FlyScan(Sample):
    """travel: (frames, 2), in pixels from the start of an exposure to its end, or the other way.

    A position is the middle of its line. The points are Gauss-Legendre's. Each is a frame of its own to the
    exit waves' kernels, and an incoherent mode from there on.
    """

    unknowns = (*Sample.unknowns, Unknown(_NAME, "per_frame", stiffness=True))

    def __init__(self, shifter: Shifter, window: tuple[int, int], count: int, *, exact: bool = False) -> None:
        super().__init__(shifter, exact=exact)
        nodes, weights = np.polynomial.legendre.leggauss(count)
        self._window, self._count, self._nodes, self._roots = window, count, nodes / 2, np.sqrt(weights / 2)

    def around(self, point: Blocks, kernels: Any) -> ExitWaves:
        places = self._spread(np, point["positions"], point[_NAME])
        places = np.clip(places, EDGE, np.subtract(point["object"].shape, self._window) - EDGE)
        return exit_waves_at(kernels, self.shifter, point["object"], places)

    def forward(self, chunk: Chunk, at: ExitWaves, wave: Any) -> Any:
        out = self._room(chunk, wave)
        at.forward(self._points(chunk), self._lit(chunk, wave), self._apart(out))
        return self._weighted(out, out)

    def tangent(self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks) -> Any:
        out, direction = self._room(chunk, wave), self._direction(chunk, d_wave, u)
        at.tangent(self._points(chunk), self._lit(chunk, wave), *direction, self._apart(out))
        return self._weighted(out, out)

    def adjoint(self, chunk: Chunk, at: ExitWaves, wave: Any, g: Any) -> Any:
        return self._pulled(chunk, at.adjoint, wave, (), g)

    def second_order_term(
        self, chunk: Chunk, at: ExitWaves, wave: Any, d_wave: Any, u: Blocks, g: Any
    ) -> Any:
        return self._pulled(chunk, at.adjoint_tangent, wave, self._direction(chunk, d_wave, u), g)

    def _pulled(self, chunk: Chunk, adjoint: Any, wave: Any, direction: tuple[Any, ...], g: Any) -> Any:
        xp, lit, out = chunk.kernels.xp, self._lit(chunk, wave), chunk.zeros(wave)
        g_lit = out if lit is wave else xp.zeros_like(lit)
        g = self._apart(self._weighted(g, chunk.work(_NAME, g.shape[1:], g.dtype)))
        sums = xp.zeros((len(g), 4))
        adjoint(self._points(chunk), lit, *direction, g, chunk.gradient("object"), g_lit, sums)
        if g_lit is not out:
            out += g_lit.reshape(len(wave), self._count, *wave.shape[1:]).sum(1)
        for name, lever in (("positions", np.ones(self._count)), (_NAME, self._nodes)):
            if (table := chunk.gradient(name)) is not None:
                factors = np.column_stack([lever, lever, *[(lever * self._roots) ** 2] * 2])
                table += (sums.reshape(-1, self._count, 4) * xp.asarray(factors)).sum(1)
        return out

    def _direction(self, chunk: Chunk, d_wave: Any, u: Blocks) -> tuple[Any, Any, Any]:
        moves, travel = u["positions"], u[_NAME]
        if moves is not None or travel is not None:
            still = 0 * (travel if moves is None else moves)
            moves = self._spread(chunk.kernels.xp, *(still if x is None else x for x in (moves, travel)))
        return u["object"], self._lit(chunk, d_wave), moves

    def _spread(self, xp: Any, middles: Any, travel: Any) -> Any:
        return (middles[:, None] + xp.asarray(self._nodes)[:, None] * travel[:, None]).reshape(-1, 2)

    def _points(self, chunk: Chunk) -> slice:
        return slice(chunk.frames.start * self._count, chunk.frames.stop * self._count)

    def _lit(self, chunk: Chunk, wave: Any) -> Any:
        return wave if len(wave) == 1 else chunk.kernels.xp.repeat(wave, self._count, 0)

    def _room(self, chunk: Chunk, wave: Any) -> Any:
        return chunk.output((self._count * wave.shape[1], *wave.shape[2:]), wave.dtype)

    def _apart(self, waves: Any) -> Any:
        return waves.reshape(len(waves) * self._count, -1, *waves.shape[2:])

    def _weighted(self, waves: Any, out: Any) -> Any:
        given, found = (x.reshape(len(x), self._count, -1).view(x.real.dtype) for x in (waves, out))
        xp = namespace(waves)
        xp.multiply(given, xp.asarray(self._roots[:, None].astype(given.dtype)), out=found)
        return out

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        """Along the shorter of the steps to and from each frame: the longer may begin a new line."""
        steps = np.diff(point["positions"] @ [1, 1j])
        steps = np.pad(steps, 1, "edge") if len(steps) else np.ones(2)
        step = np.where(abs(steps[:-1]) < abs(steps[1:]), steps[:-1], steps[1:])
        travel = _FIRST_TRAVEL * np.exp(1j * (np.angle(step) + _FIRST_TURN))
        return {_NAME: np.column_stack([travel.real, travel.imag])} | {
            unknown.name: point[unknown.name] for unknown in self.unknowns if unknown.name in point
        }

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        if (stiffness := lighting.stiffness.get(_NAME)) is None:
            return super().scalings(lighting)
        mean = lighting.over_frames(stiffness) / (2 * lighting.frames)
        # Points before and after the middle change the wave in opposite ways, so the intensity changes with
        # the square of the travel, and a short line is far softer than its stiffness says.
        gain = 1 + _SOFT_BELOW**2 / ((lighting.point[_NAME] ** 2).sum(1, keepdims=True) + 0.5)
        scale = gain / (stiffness + 0.3 * mean + lighting.residual + 1e-30)
        return super().scalings(lighting) | {_NAME: scale}

    def valleys(self, lighting: Lighting) -> list[Blocks]:
        """All lines stretch, shear or turn alike, and the object loses the blur that this adds.

        A line t damps the object's spectrum by about exp(−π² (t·f)² / 6).
        """
        if _NAME not in lighting.scaled:
            return []
        travel = lighting.point[_NAME]
        changes = [travel @ unit for unit in np.eye(4).reshape(4, 2, 2)]
        sums = lighting.algebra.comm.sum(np.stack([change.T @ travel for change in changes]))
        forms = list(np.pi**2 / 3 * sums / lighting.frames)
        sharper = times_quadratic(lighting.algebra.kernels, lighting.point["object"], forms)
        return [{_NAME: change, "object": image} for change, image in zip(changes, sharper, strict=True)]

    def published_scalings(self, lighting: Lighting, mean_intensity: float) -> dict[str, Any]:
        found = super().published_scalings(lighting, mean_intensity)
        return found | {_NAME: found["positions"]}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return super().results(point, used) | {_NAME: point[_NAME] * used[:, None]}

    def from_results(self, datasets: Any) -> Blocks:
        return super().from_results(datasets) | {n: datasets[n] for n in (_NAME,) if n in datasets}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        travel = datasets[_NAME][datasets[_NAME].any(1)]
        if not len(travel):
            return []
        lengths, (down, across) = np.hypot(*travel.T), np.sqrt(np.mean(travel**2, 0))
        text = (
            f"The sample moves by {np.median(lengths):.2f} pixels in the median exposure, and by "
            f"{lengths.max():.2f} at most ({down:.2f} rows and {across:.2f} columns, rms)."
        )
        wanted = points_for(travel)
        text += f" So long a way needs --fly-points {wanted}." * (wanted > self._count)
        may_stick = _STICKS_FROM < np.median(lengths) < 1.3 * _STICKS_FROM
        return [text + " A longer way can pass for that much, which --auto checks." * bool(may_stick)]

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        plain = super().footprint(object_shape, window)
        return Footprint(plain.unknown_pixels, plain.work_waves + 2, self._count)
