"""Adjoint and Taylor checks of a stage. Each raises AssertionError with what it measured."""

from typing import Any

import numpy as np

from bh_solvers.kernels import plain
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.stage import ON_COUNTS, Stage
from bh_solvers.model.sweep import Chunk, Sweeper
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.threads import Team

_STEPS = 1e-3, 1e-4
_SHRINKS = 50  # at least, of a remainder of second order over a tenth of the step; exactly it is 100


def check_stage(stage: Stage, wave: np.ndarray, point: Blocks) -> None:
    """Check `tangent`, `adjoint` and any `second_order_term` at one wave and point, in double precision.

    Parameters
    ----------
    stage : Stage
    wave : array, (frames, modes, rows, columns)
        What goes into the stage.
    point : dict
        Its unknowns, by name.

    Raises
    ------
    AssertionError
        It names the method that is wrong.

    Examples
    --------
    >>> class Dimmer(bh_solvers.Stage):
    ...     linear = True
    ...     forward = lambda self, chunk, at, wave: wave / 2
    ...     adjoint = lambda self, chunk, at, wave, g: g / 2
    >>> bh_solvers.check_stage(Dimmer(), np.ones((2, 1, 8, 8), complex), {})
    """
    rng, name = np.random.default_rng(0), type(stage).__name__
    point = {n: np.asarray(x, np.result_type(x, np.float64)) for n, x in point.items()}
    trial = _Trial(
        stage,
        np.asarray(wave, np.float64 if stage.place in ON_COUNTS and np.isrealobj(wave) else np.complex128),
        point,
    )
    u = [_noise(rng, x) for x in trial.x]
    image = trial.tangent(u)
    g = [_noise(rng, x) for x in image]
    back = trial.adjoint(g)
    left, right = _dot(image, g), _dot(u, back)
    if not abs(left - right) <= 1e-9 * (_dot(image, image) * _dot(g, g)) ** 0.5:
        raise AssertionError(f"{name}: ⟨J u, g⟩ = {left:.8g}, but ⟨u, J* g⟩ = {right:.8g}")
    second = trial.second_order_term(u, g) if stage.curved else [0 * x for x in back]
    hint = "`second_order_term`" if stage.curved else "zero, so it is `curved`,"
    _require_derivative(
        f"{name}: `tangent` is not", "`forward`", [trial.moved(h, u).forward() for h in (0, *_STEPS)], image
    )
    _require_derivative(
        f"{name}: {hint} is not", "`adjoint`", [trial.moved(h, u).adjoint(g) for h in (0, *_STEPS)], second
    )


def _require_derivative(claim: str, of: str, values: list[list[Any]], slope: list[Any]) -> None:
    rests = (
        [moved - here - h * d for here, moved, d in zip(values[0], there, slope, strict=True)]
        for h, there in zip(_STEPS, values[1:], strict=True)
    )
    far, near = (_dot(rest, rest) ** 0.5 for rest in rests)
    if not near <= far / _SHRINKS + 1e-12 * _dot(values[0], values[0]) ** 0.5:
        raise AssertionError(
            f"{claim} the derivative of {of}: "
            f"a tenth of the step leaves {near / far:.3f} of the remainder, not 0.01"
        )


def _noise(rng: np.random.Generator, like: np.ndarray) -> np.ndarray:
    real, imaginary = rng.standard_normal((2, *like.shape))
    return real + 1j * imaginary if np.iscomplexobj(like) else real


def _dot(u: list[Any], v: list[Any]) -> float:
    return sum(float(np.vdot(a, b).real) for a, b in zip(u, v, strict=True))


class _Trial:
    """The stage as a function of a list of arrays: the wave, and then its unknowns."""

    def __init__(self, stage: Stage, wave: np.ndarray, point: Blocks) -> None:
        self._stage, self._wave, self._point = stage, wave, point
        self._at, self._names = stage.around(point, plain), [unknown.name for unknown in stage.unknowns]
        self.x = [wave, *(point[name] for name in self._names)]
        self._frames = max(
            [len(wave), *(len(point[u.name]) for u in stage.unknowns if u.layout == "per_frame")]
        )

    def moved(self, h: float, u: list[Any]) -> "_Trial":
        wave, *blocks = (x + h * d for x, d in zip(self.x, u, strict=True))
        return _Trial(self._stage, wave, self._point | dict(zip(self._names, blocks, strict=True)))

    def forward(self) -> list[Any]:
        return self._arrays(self._stage.forward(self._chunk(), self._at, self._wave))

    def tangent(self, u: list[Any]) -> list[Any]:
        return self._arrays(self._stage.tangent(self._chunk(), self._at, self._wave, u[0], self._blocks(u)))

    def adjoint(self, g: list[Any]) -> list[Any]:
        chunk = self._chunk()
        return self._pulled(chunk, self._stage.adjoint(chunk, self._at, self._wave, self._as_output(g)))

    def second_order_term(self, u: list[Any], g: list[Any]) -> list[Any]:
        chunk, along = self._chunk(), (u[0], self._blocks(u))
        return self._pulled(
            chunk, self._stage.second_order_term(chunk, self._at, self._wave, *along, self._as_output(g))
        )

    def _blocks(self, u: list[Any]) -> Blocks:
        return dict(zip(self._names, u[1:], strict=True))

    def _arrays(self, output: Any) -> list[Any]:
        return list(output) if isinstance(output, tuple) else [output]

    def _as_output(self, g: list[Any]) -> Any:
        like = self._stage.forward(self._chunk(), self._at, self._wave)
        return type(like)(*g) if isinstance(like, tuple) else g[0]

    def _chunk(self) -> Chunk:
        images, tables = {}, {}
        for unknown in self._stage.unknowns:
            block = self._point[unknown.name]
            if unknown.is_table:
                tables[unknown.name] = np.zeros((self._frames, block.shape[-1] * (1 + unknown.stiffness)))
            else:
                images[unknown.name] = np.zeros_like(block)
        sweeper = Sweeper(Algebra(plain, Team(), Alone()), self._frames, self._frames, 0)
        return Chunk(sweeper, 0, slice(0, self._frames), images, tables)

    def _pulled(self, chunk: Chunk, g_wave: Any) -> list[Any]:
        found = [0 * self._wave if g_wave is None else g_wave]
        for unknown, block in zip(self._stage.unknowns, self.x[1:], strict=True):
            gradient = chunk.gradient(unknown.name)[..., : block.shape[-1]]
            found.append(gradient.sum(0) if unknown.layout == "numbers" else gradient)
        return found
