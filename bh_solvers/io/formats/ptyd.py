"""PtyPy's prepared data, .ptyd: chunks of frames that are already cropped, binned and upright."""

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.formats import nexus
from bh_solvers.io.hdf5 import DatasetStack, Source
from bh_solvers.io.hdf5_values import read_numbers
from bh_solvers.io.options import Options
from bh_solvers.io.recording import Positions, Recording, pixel_pair
from bh_solvers.io.stacks import Joined, Mapped, Stack
from bh_solvers.io.tables.columns import pairs_of


def recognises(source: Source) -> bool:
    return source.has("meta") and source.has("chunks")


def read(source: Source, options: Options) -> Recording:
    numbers = sorted(int(name) for name in source.members("chunks") if name.isdecimal())
    if not numbers:
        raise InputError(f"{source.path} has no frames: PtyPy prepared no chunk")
    chunks = [f"chunks/{number}" for number in numbers]
    parts = [DatasetStack(source.required("frames", f"{chunk}/data")) for chunk in chunks]
    # PtyPy stores None as one zero, which `quantity` and `pixel_pair` read as "not known".
    psize = source.dataset("meta/psize")
    sides = np.zeros(1) if psize is None else read_numbers(psize).ravel()
    # PtyPy's writer leaves it out of meta, but its simulator keeps it among its parameters.
    propagation = source.text("meta/propagation") or source.text("info/propagation")
    return Recording(
        format="PtyPy",
        frames=Joined(parts),
        positions=_positions(source, chunks) if options.wants_stored_positions else None,
        energy_kev=options.energy or nexus.photon_energy(source, ["meta/energy"], ["meta/lam"], 1.0),
        distance_m=options.distance or source.quantity("length", 1.0, "meta/distance"),
        detector_pixel_m=pixel_pair(float(sides[0]), float(sides[-1])) if sides.size else None,
        far_field={"farfield": True, "nearfield": False}.get(propagation),
        bad=_bad(source, chunks),
    )


def _positions(source: Source, chunks: list[str]) -> Positions | None:
    datasets = [source.dataset(f"{chunk}/positions") for chunk in chunks]
    pairs = [pairs_of(read_numbers(d), d.name) for d in datasets if d is not None and d.ndim == 2]
    return Positions(np.concatenate(pairs), 1.0) if pairs else None


def _bad(source: Source, chunks: list[str]) -> Stack | None:
    parts = [part for chunk in chunks if (part := source.images(f"{chunk}/weights"))]
    weights = Joined(parts) if parts else source.images("meta/weight2d", "info/weight2d")
    return None if weights is None else Mapped(weights, _has_no_weight, weights.shape[1:], bool)


def _has_no_weight(weights: np.ndarray) -> np.ndarray:
    return ~(weights > 0)
