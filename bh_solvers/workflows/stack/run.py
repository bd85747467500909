"""From scans at several energies or times to a stack file, by the steps that a series takes."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.verdict import times_text
from bh_solvers.io.air_mask import read_air_mask
from bh_solvers.io.outputs.checkpoint import Identity, digest
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.nxstxm_export import export_nxstxm
from bh_solvers.io.outputs.series_parts import Marks, Parts, SeriesCheckpoint
from bh_solvers.io.outputs.stack_file import QUANTITIES, Stack, load_stack
from bh_solvers.io.outputs.zarr_export import require_zarr, save_zarr
from bh_solvers.model.effects import effects
from bh_solvers.provenance import Provenance
from bh_solvers.report import summary
from bh_solvers.settings import Settings, flag, flags_of
from bh_solvers.workflows.series import procedure
from bh_solvers.workflows.series.procedure import ManyScansRequest, Procedure, Solved
from bh_solvers.workflows.series.scans import Scans, claimed_scans
from bh_solvers.workflows.series.solving import Solving
from bh_solvers.workflows.series.watch import watch_scans
from bh_solvers.workflows.signals import Stop
from bh_solvers.workflows.stack.gathering import write_gathered
from bh_solvers.workflows.stack.scans import FromNeighbours, StackScans


@dataclass(frozen=True, kw_only=True)
class StackRequest(ManyScansRequest):
    air: Any = "auto"
    tiff: bool = False
    zarr: bool = False
    nxstxm: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        read_air_mask(self.air)
        if self.zarr:
            require_zarr()
        if self.picture and beside(self.output, ".png") == self.output:
            raise InputError(f"two outputs would both be written to {self.output}: choose another name")

    def inputs(self, *others: Any) -> list[Path]:
        return super().inputs(*others, *[self.air] * (not isinstance(self.air, str) or self.air != "auto"))

    @property
    def written(self) -> dict[Path, str]:
        endings = {".png": "picture"} if self.picture else {}
        endings |= {f"_{name}.tif": "TIFF" for name in QUANTITIES if self.tiff}
        endings |= {f"_{name}.ome.zarr": "Zarr" for name in QUANTITIES if self.zarr}
        endings |= {"_stxm.nxs": "NXstxm"} if self.nxstxm else {}
        return {self.output: "stack"} | {beside(self.output, end): kind for end, kind in endings.items()}


class Stacking(Procedure[StackRequest]):
    command, scans_type, least_to_begin = "stack", StackScans, 1

    def with_defaults(self, scans: Scans) -> tuple[Scans, StackRequest]:
        """Light that the model lacks lowers the contrast, which is here the measurement. A far field's dark
        pixels tell a background from the sample at almost no cost; a near field has none."""
        request, background = self.request, effects()["background"]
        if request.nxstxm and not (scans.typical.wavelength_m and scans.typical.pixel_size_m):
            raise InputError(
                "--nxstxm needs each scan's energy and pixel size, and these scans do not state them"
            )
        if background.switch in request.options or not (
            scans.typical.far_field and request.settings()[0].tuned
        ):
            return scans, request
        on, off = flags_of(background.options), flag(f"no_{background.switch}")
        note = f"A far-field stack fits a background, as {on} does; {off} rules that out."
        scans = replace(scans, notes=(*scans.notes, note))
        return scans, replace(request, options=request.options | background.options)

    def heading(self, scans: Scans) -> str:
        return f"{len(scans.series)} scans, such as {summary.scan_line(scans.typical)}"

    def identity(self, scans: Scans) -> Identity:
        return {"geometry": digest(scans.typical.far_field, scans.typical.frames.shape[1:])}

    def begin(
        self, scans: Scans, settings: Settings, guess: np.ndarray | None, stop: Stop
    ) -> SeriesCheckpoint:
        return SeriesCheckpoint(np.zeros((0, 0, 0), np.complex64) if guess is None else guess, "", [], [])

    def solving(
        self, scans: Scans, settings: Settings, saved: SeriesCheckpoint, parts: Parts, stop: Stop
    ) -> Solving:
        return FromNeighbours(scans, settings, saved, parts, stop, self.job.comm, settings.refine_probe)

    def is_finished(self, saved: SeriesCheckpoint) -> bool:
        with suppress(InputError), self.opened() as stack:
            return saved.has_finished([stack.misfit(index)[-1] for index in stack.done])
        return False

    def is_up_to_date(self, work: Solving, finished: list[Marks | None]) -> bool:
        """Never: it is gathered again, since --air and the exports may have changed."""
        return False

    def opened(self) -> Stack:
        return load_stack(self.request.output)

    def write(self, solved: Solved, provenance: Provenance) -> None:
        write_gathered(solved, self.request.output, read_air_mask(self.request.air), provenance)

    def write_side_files(self) -> None:
        request, output = self.request, self.request.output
        with self.opened() as stack:
            for name in QUANTITIES:
                images, pixel = getattr(stack, name), stack.pixel_size_m
                if request.tiff:
                    from bh_solvers.io.outputs.tiff_export import save_tiff

                    save_tiff(images, pixel, beside(output, f"_{name}.tif"), "TYX")
                if request.zarr:
                    energies = [None if np.isnan(x) else x for x in stack.energies_kev.tolist()]
                    about = {"warnings": list(stack.warnings), "energies_kev": energies}
                    save_zarr(images, name, pixel, beside(output, f"_{name}.ome.zarr"), about, "tyx")
            if request.nxstxm:
                export_nxstxm(stack, beside(output, "_stxm.nxs"))
            if request.picture:
                from bh_solvers.report.drawing import save_picture
                from bh_solvers.report.stack_picture import stack_figure

                save_picture(stack_figure(stack), beside(output, ".png"))


def reconstruct_stack(inputs: Any, steps: Stacking) -> tuple[Stack, tuple[str, ...]]:
    """Every rank must call it. Raises `Stopped` on a signal. A scan that fails does not stop the others.

    Returns the open stack, and why --watch has left scans out.
    """
    request, job, began = steps.request, steps.job, time.monotonic()
    if request.watch:
        return watch_scans(inputs, None, steps)
    parts, asked = Parts.beside(request.output), procedure.corrected(request)
    with claimed_scans(inputs, None, asked, request.outputs, parts, job, kind=StackScans) as scans:
        job.on_first_rank(procedure.keep_finished, steps)
        scans = procedure.with_corrections(scans, request)
        solved = procedure.solve_scans(scans, steps, procedure.live_picture(request))
        assert solved
        procedure.gather(solved, steps)
        procedure.tidy_up(solved, request, job)
    stack = steps.opened()
    lines = [procedure.outcome_of(solved, time.monotonic() - began), *_findings(stack)]
    # Failures come last among the warnings, and each was shown when it happened.
    job.report("\n".join(lines), stack.warnings[: len(stack.warnings) - len(stack.failed)], request.written)
    return stack, ()


def _findings(stack: Stack) -> list[str]:
    excess = [verdict.excess for index in stack.done if (verdict := stack.verdict(index))]
    first = stack.done[0]
    share = stack.air[first].sum() / np.isfinite(stack.phase[first]).sum()
    return [
        f"The residual is {times_text(float(np.median(excess)))} times the noise at the median scan, and "
        f"{times_text(max(excess))} at the worst.",
        f"The stack holds {stack.description}. The sample drifted by up to "
        f"{np.nanmax(np.hypot(*stack.drift_pixels.T)):.1f} pixels.",
        f"The air is {share:.0%} of the field. The optical density varies there by "
        f"{np.nanmedian(stack.optical_density_noise):.2g} (rms) at the median scan.",
    ]
