"""From a scan and settings to a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from bh_solvers.acquisition.flat import STILL, UsableFlat, mean_flat, usable_flat
from bh_solvers.acquisition.flat_frames import FlatSurvey, survey_of_scans
from bh_solvers.acquisition.preprocess import flat_counts
from bh_solvers.acquisition.scan import Frames, Scan, checked_probe, parts_of, sound_images
from bh_solvers.acquisition.store import Store, prepare
from bh_solvers.acquisition.subpixels import probe_for
from bh_solvers.acquisition.table import scan_means
from bh_solvers.errors import InputError
from bh_solvers.fit.fft_order import held_in_fft_order, in_fft_order
from bh_solvers.fit.gpu import ranks_on_gpu, uploaded
from bh_solvers.fit.memory import Plan, plan
from bh_solvers.kernels.device import device_kernels
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.experiment import Experiment, OwnParts
from bh_solvers.model.layout import position_bounds
from bh_solvers.model.noise import NOISE_MODELS, Noise
from bh_solvers.model.preconditioner import Scaling
from bh_solvers.model.problem import Model
from bh_solvers.model.stage import Stage, Unknown, unknowns_of
from bh_solvers.model.stages.pixels import subpixels
from bh_solvers.model.stages.sample import Sample
from bh_solvers.model.stages.scans import CHANGES, SCANS
from bh_solvers.optimize.lazy import lazy
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """What a model is built from. The host's points hold all frames, the model's this rank's.

    probe: the guess that was given, if any. sharers: the runs on this GPU.
    shared_flat, shared_survey: in place of the scan's own.
    """

    scan: Scan
    settings: Settings
    probe: np.ndarray | None
    comm: Communicator
    plan: Plan
    algebra: Algebra
    store: Store
    experiment: Experiment
    stages: Sequence[Stage]
    sharers: int = 1
    shared_flat: UsableFlat | None = None
    shared_survey: FlatSurvey | None = None

    @property
    def grid(self) -> Scan:
        """The scan in the pixels of object and probe."""
        return self.experiment.scan

    @property
    def layers(self) -> list[str]:
        """The names of the sample's images: the object, and any further slices."""
        return [stage.name for stage in self.stages if isinstance(stage, Sample)]

    def plain(self, settings: Settings | None = None) -> "Setup":
        """For probe, object and positions alone."""
        setup = self if settings is None else self._for(settings)
        found = replace(setup, stages=setup.experiment.plain_stages())
        return found if settings else self._with_its_flats(found)

    def tuned(self) -> "Setup":
        """For BH-CG with its defaults, beside a run of another method. It keeps no waves."""
        setup = self._for(replace(self.settings, method="bh-cg", paper=False))
        return replace(setup, plan=replace(self.plan, kept_frames=0))

    def with_effects(self, options: Mapping[str, Any]) -> "Setup":
        """With the same frames and threads. Raises InputError if the budget has no room for the effects."""
        settings, old = replace(self.settings, **options), self.plan
        budget = replace(settings, memory=old.budget, threads=old.threads)
        new = plan(self.scan, budget, self.comm.size, self.probe, self.sharers, self.experiment.own)
        kept = new.kept_frames * (new.threads == old.threads and new.frames_in_memory == old.frames_in_memory)
        found = replace(
            self._for(settings), plan=replace(old, chunk=new.chunk, kept_frames=kept, peak=new.peak)
        )
        return self._with_its_flats(found)

    def with_room_for(self, options: Mapping[str, Any]) -> tuple["Setup | None", str]:
        """`with_effects`, or else why some rank has no room for them. Every rank must call it."""
        try:
            found, refusal = self.with_effects(options), ""
        except InputError as error:
            found, refusal = None, str(error)
        refusal = max(self.comm.gather(refusal))
        return None if refusal else found, refusal

    def _with_its_flats(self, other: "Setup") -> "Setup":
        """So that they are not cleaned again."""
        known = ("mean_flats", "flat", "flat_survey", "_surveys_by_scan")
        vars(other).update({name: x for name, x in vars(self).items() if name in known})
        return other

    def _for(self, settings: Settings) -> "Setup":
        old = self.experiment
        experiment = Experiment(self.scan, settings, old.window, old.own, old.mean_counts)
        return replace(self, settings=settings, experiment=experiment, stages=experiment.stages())

    def among(self, members: Communicator, own: Collection[str]) -> "Setup":
        """As one of several that share all unknowns but their frames' and their `own`."""
        return replace(self, algebra=Algebra(self.algebra.kernels, self.algebra.team, members, own))

    def model(self, bounds: tuple[Any, Any], *, mapped: bool = False, held: Collection[str] = ()) -> Model:
        """bounds: the lowest and the highest (row, column) of a position.

        mapped: whether the object is the image of other unknowns. held: further blocks that stay.
        """
        settings, stored = self.settings, self.store.amplitudes
        amplitudes: Frames = in_fft_order(stored) if self.scan.far_field else stored
        if self.plan.gpu and self.plan.gpu.resident:
            amplitudes = uploaded(amplitudes, self.plan.chunk)
        fixed = {"positions": not settings.refine_positions, "probe": not settings.refine_probe}
        return Model(
            amplitudes=amplitudes,
            stages=self.stages,
            algebra=self.algebra,
            noise=self._noise(),
            fixed=[*held, SCANS, *(name for name, stays in fixed.items() if stays)],
            exact=settings.paper,
            bounds={"positions": bounds},
            preconditioner=replace(self._preconditioner(), mapped=["object"] * mapped),
            chunk=self.plan.chunk,
            kept_frames=self.plan.kept_frames,
        )

    def model_for(self, point: Blocks, held: Collection[str] = ()) -> Model:
        """With the positions free to move all over the point's object."""
        return self.model(position_bounds(point["object"].shape, point["probe"].shape), held=held)

    def hold_scale(self, model: Model, held: bool) -> None:
        """From the model's next step on. It applies to the far field."""
        if self.scan.far_field and self.settings.tuned:
            stated = self.grid.positions[self.store.own] if held else None
            cast("Scaling", model.preconditioner).unstretched = stated

    @property
    def own_scans(self) -> np.ndarray | None:
        """The scan of each of this rank's frames, if there are several."""
        return self.scan.table.scans[self.store.own] if self.scan.table else None

    def within_scans(self, rows: np.ndarray) -> np.ndarray:
        """This rank's rows of a table, less each scan's mean if there are several. It is collective."""
        if (scans := self.own_scans) is None:
            return rows
        return rows - scan_means(rows, scans, len(self.store.parts), self.comm)[scans]

    def _noise(self) -> Noise:
        noise, ceiling = NOISE_MODELS[self.settings.noise], self.store.ceiling
        if ceiling is None:
            return noise
        ceiling = self.algebra.kernels.xp.asarray(self._turned(ceiling, np.fft.ifftshift))
        return replace(noise, ceiling=ceiling, scans=self.own_scans)

    def _preconditioner(self) -> Scaling:
        settings, mean = self.settings, None
        if any(unknown.layout == "detector" for unknown in self.unknowns.values()):
            mean = self.algebra.kernels.xp.asarray(self._turned(self.store.filled_mean, np.fft.ifftshift))
        if settings.method == "lsqml":
            return Scaling(None, mean)
        published_for = float(np.nanmean(self.store.mean)) if settings.paper else None
        return Scaling(
            None if self.scan.far_field else self.grid.fresnel,
            mean,
            published_for,
            side=max(self.experiment.detector),
            scans=self.own_scans,
        )

    @lazy
    def mean_flats(self) -> list[np.ndarray | None]:
        """Of each scan."""
        return [
            flat_counts(each, remove_zingers=self.settings.remove_zingers) for each in parts_of(self.scan)
        ]

    @lazy
    def flat(self) -> UsableFlat:
        return self.shared_flat or self.flat_of(range(len(self.store.parts)), self.store.mean)

    @lazy
    def flat_survey(self) -> FlatSurvey | None:
        """Of the scan's own near-field flats, where they were taken."""
        return self.shared_survey or self._survey_of(range(len(self.store.parts)))

    @property
    def surveys_by_probe(self) -> list[FlatSurvey | None]:
        """One for each scan if those have their own probes, or else the one of all."""
        return self._surveys_by_scan if CHANGES in self.unknowns else [self.flat_survey]

    @lazy
    def _surveys_by_scan(self) -> list[FlatSurvey | None]:
        return [self._survey_of([i]) for i in range(len(self.store.parts))]

    def flat_of(self, scans: Sequence[int], mean_frame: np.ndarray, still: float = STILL) -> UsableFlat:
        """It counts as one scan's flats do: what the model lacks in them is the same in the others."""
        register = self.settings.tuned and not self.scan.far_field
        shots = max(len(sound_images(parts_of(self.scan)[i], "flat")) for i in scans)
        return usable_flat(self._pooled(scans), mean_frame, register=register, still=still)._replace(
            shots=shots
        )

    def _survey_of(self, scans: Sequence[int]) -> FlatSurvey | None:
        if self.scan.far_field or (mean := self._pooled(scans)) is None:
            return None
        some = [parts_of(self.scan)[i] for i in scans]
        return survey_of_scans(some, remove_zingers=self.settings.remove_zingers, mean=mean)

    def _pooled(self, scans: Sequence[int]) -> np.ndarray | None:
        flats = [self.mean_flats[i] for i in scans]
        return flats[0] if len(flats) == 1 else mean_flat(flats, self.store.mean.shape, Alone())

    @property
    def unknowns(self) -> dict[str, Unknown]:
        return unknowns_of(self.stages)

    def on_detector(self, probe: Any) -> np.ndarray:
        """The waves of the beam alone, on the host. The parts of a pixel are given as further modes."""
        kernels = self.algebra.kernels
        out = kernels.empty((1, len(probe), *self.experiment.detector), np.complex64)
        self.experiment.propagator.forward(kernels.xp.asarray(probe[None]), out)
        waves, n = kernels.to_host(out)[0], self.experiment.subpixels
        parts = np.concatenate([waves[:, i::n, j::n] for i, j in np.ndindex(n, n)])
        return self._turned(parts, np.fft.fftshift)

    def light_of(self, probe: Any) -> float:
        """Its counts in the pixels that have weight."""
        return float(
            np.square(abs(self.on_detector(probe)[:, np.isfinite(self.store.mean)])).sum(dtype=float)
        )

    def add_missing_unknowns(self, point: Blocks) -> Blocks:
        """From object, probe and positions to every stage's blocks. Those that the point has are kept."""
        found: Blocks = {}
        for stage in self.stages:
            found |= stage.start(point | found, self.store.filled_mean)
        return found

    def of_instrument(self, point: Blocks) -> Blocks:
        """The blocks that all frames share, other than the sample and the probe."""
        wanted = [n for n, x in self.unknowns.items() if x.with_probe or x.layout in ("numbers", "detector")]
        return {name: block for name, block in point.items() if name in wanted}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        return {name: block for stage in self.stages for name, block in stage.from_results(datasets).items()}

    def results(self, point: Blocks) -> dict[str, np.ndarray]:
        """A later stage may put an earlier one's dataset into another gauge."""
        used = self.store.counts > 0
        return {name: array for stage in self.stages for name, array in stage.results(point, used).items()}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        return [text for stage in self.stages for text in stage.findings(datasets)]

    def results_of(self, blocks: Blocks) -> dict[str, np.ndarray]:
        """Those of the stages whose unknowns are all among these shared blocks, on the host."""
        return {n: x for stage in self._among(blocks) for n, x in stage.results(blocks, np.empty(0)).items()}

    def findings_on(self, blocks: Blocks) -> list[str]:
        datasets = self.results_of(blocks)
        return [text for stage in self._among(blocks) for text in stage.findings(datasets)]

    def _among(self, blocks: Blocks) -> list[Stage]:
        return [s for s in self.stages if s.unknowns and all(each.name in blocks for each in s.unknowns)]

    def layout(self, name: str) -> str:
        """Of a block, or of one like it that a solver has named "prefix/name"."""
        return self.unknowns[name.rpartition("/")[2]].layout

    def renamed(self, blocks: Blocks) -> Blocks:
        """With today's names for those of an earlier release."""
        names = {unknown.former_name: name for name, unknown in self.unknowns.items()}
        parts = ((*name.rpartition("/"), block) for name, block in blocks.items())
        return {prefix + slash + names.get(name, name): block for prefix, slash, name, block in parts}

    def to_model(self, blocks: Blocks, frames: np.ndarray | None = None) -> Blocks:
        """From the host to the device, with the rows of this rank's frames or of the given ones."""
        found, rows = {}, self.store.own if frames is None else frames
        for name, block in blocks.items():
            layout = self.layout(name)
            block = np.ascontiguousarray(
                self._turned(block, np.fft.ifftshift) if layout == "detector" else block
            )
            if layout in ("image", "detector"):
                block = self.algebra.kernels.xp.asarray(block)
            found[name] = block[rows] if layout == "per_frame" else block
        return found

    def gathered(self, blocks: Blocks) -> Blocks:
        """With the rows of all ranks' frames. Every rank must call it."""
        tables = [name for name in blocks if self.layout(name) == "per_frame"]
        parts = self.comm.gather([blocks[name] for name in tables])
        return blocks | {name: np.concatenate(rows) for name, *rows in zip(tables, *parts, strict=True)}

    def on_host(self, blocks: Blocks) -> Blocks:
        """After `gathered`, the inverse of `to_model`."""
        found = {
            n: x if isinstance(x, np.ndarray) else self.algebra.kernels.to_host(x) for n, x in blocks.items()
        }
        return {
            n: self._turned(x, np.fft.fftshift) if self.layout(n) == "detector" else x
            for n, x in found.items()
        }

    def _turned(self, image: np.ndarray, shift: Any) -> np.ndarray:
        return shift(image, (-2, -1)) if self.scan.far_field else image


def set_up(
    scan: Scan,
    settings: Settings,
    probe: np.ndarray | None,
    comm: Communicator,
    own: OwnParts | None = None,
    *,
    on_gpu: int | None = None,
) -> Setup:
    """Plan the memory and read the frames. on_gpu: the runs that share the GPU, if not just these ranks."""
    probe, own = scan.probe if probe is None else checked_probe(probe), own or OwnParts()
    kernels, probe = device_kernels(settings.device), probe_for(scan, subpixels(settings), probe)
    sharers = on_gpu or (ranks_on_gpu(comm) if settings.device == "cuda" else 1)
    planned = plan(scan, settings, comm.size, probe, sharers, own)
    planned = replace(planned, plane_fits=all(comm.gather(planned.plane_fits)))
    algebra = Algebra(kernels, Team(planned.threads), comm)
    store = prepare(scan, settings, planned.frames_in_memory, algebra.team, comm)
    store = held_in_fft_order(store) if scan.far_field else store
    scan = _without_dead_pixels(scan, store)
    experiment = Experiment(scan, settings, planned.probe_shape, own, store.filled_mean)
    return Setup(
        scan=scan, settings=settings, probe=probe, comm=comm, plan=planned, algebra=algebra, store=store,
        experiment=experiment, stages=experiment.stages(), sharers=sharers,
    )  # fmt: skip


def _without_dead_pixels(scan: Scan, store: Store) -> Scan:
    """They are dead in the flat too."""
    if all(part.repairs.dead is None for part in store.parts):
        return scan
    masks = []
    for each, part in zip(parts_of(scan), store.parts, strict=True):
        masks.append(np.ones(store.mean.shape, bool) if each.mask is None else each.mask.copy())
        masks[-1].flat[[] if part.repairs.dead is None else part.repairs.dead] = False
    if scan.table is None:
        return replace(scan, mask=masks[0])
    sources = (source._replace(mask=mask) for source, mask in zip(scan.table.sources, masks, strict=True))
    return replace(scan, table=replace(scan.table, sources=tuple(sources)))
