"""What a joint fit has found of a sample's change, as datasets and in words."""

import numpy as np

from bh_solvers.fit.verdict import Verdict
from bh_solvers.fit.volume.pose.refinement import FIELD, PoseFit
from bh_solvers.fit.volume.run import JointRun
from bh_solvers.model.objects.volume.warp import Warp

_TIMES, _PLACES = 9, 17  # at which the field is written: twice as many as it has numbers, along each axis
_OF_THE_ANGLES = "disagree with their angles", "disagree with the projections", "alignment did not settle"
_WRONG_ANGLES = "the angles are wrong"  # It names a cure, and in a single sweep a warp can mimic that fault.
_CAUSE = 0.1  # of the loss, which a change must explain before it is named. A drifting beam mimics less.
_ROUNDS = 30  # of the search for where a point has gone. Each leaves the strain's share of its error.


def deformation_datasets(
    pose: PoseFit, warp: Warp, shape: tuple[int, int], centre: np.ndarray
) -> dict[str, np.ndarray]:
    """shape: the written (rows, size). centre: (y, x), where their middle lies in the fit's volume."""
    times, (rows, size) = np.linspace(0, 1, _TIMES), shape
    z, y, x = np.meshgrid(
        *(np.linspace(-0.5, 0.5, _PLACES) * (n - 1) for n in (rows, size, size)), indexing="ij"
    )
    first = np.column_stack([y.ravel() + centre[0], x.ravel() + centre[1], z.ravel()])
    sources, places, moves = warp.sources(first, 0.0), first, []
    for time in times:
        for _ in range(_ROUNDS):
            places = places + (miss := sources - warp.sources(places, time))
            if abs(miss).max() < 1e-3:
                break
        moves.append((places - first).T[[2, 0, 1]].reshape(3, *z.shape))
    return {
        "deformation_time": times,
        "deformation_scale": _scales(pose, warp, times),
        "deformation_voxels": np.array(moves, np.float32),
    }


def pose_lines(run: JointRun, deformation: bool) -> list[str]:
    """For the notes and the summary. deformation: whether it was asked for."""
    grid = run.setup.grid
    flat = (
        "A flat sample's δ and β are differences from their mean in each slice. No view sees the frequencies "
        f"within {abs(grid.tilt.pitch):.0f}° of the axis, and the stated error is that of the "
        "others, in the middle of the field."
    )
    return [flat] * grid.is_flat + ([_deformation_line(run.pose, grid.warp)] if deformation else [])


def _deformation_line(pose: PoseFit, warp: Warp | None) -> str:
    if warp is None:
        return "No deformation is significant, so the sample is taken as rigid."
    along, across = _scales(pose, warp, np.ones(1))[0] - 1
    beyond = (
        "A field beyond that is fitted too" if pose.model == FIELD else "No field beyond that is significant"
    )
    return (
        f"By the last view the sample has moved by {pose.travel:.2g} voxels (rms), and its size has "
        f"changed by {along:+.1%} along the axis and {across:+.1%} across it. {beyond}. "
        "The volume shows the sample at the first view."
    )


def with_change_named(
    warnings: list[str], run: JointRun, verdict: Verdict | None, was_fitted: bool
) -> list[str]:
    """A sample that changes takes the blame that the start has put on the angles. Every rank must call it."""
    others = [each for each in warnings if not any(words in each for words in _OF_THE_ANGLES)]
    others = ["if the sample is rigid, " * each.startswith(_WRONG_ANGLES) + each for each in others]
    if verdict is None or (others == warnings and not verdict.doubtful):
        return warnings
    if was_fitted:
        return others if run.setup.grid.warp else warnings
    change = run.pose.unfitted_change(run.here.inner, run.point)
    if change is None or change.gain < _CAUSE * run.frames.value:
        return warnings
    return [
        "the sample changes its shape during the series, which blurs the volume and explains much of the "
        "residual. Try --deformation, or, if it cannot have changed, check the angles",
        *others,
    ]


def _scales(pose: PoseFit, warp: Warp, times: np.ndarray) -> np.ndarray:
    """(times, 2): the sample's size along and across the axis, over that at the first view."""
    first, later = (1 + warp.course(each) @ pose.stretches[:, ::-1] for each in (0.0, times))
    return first / later
