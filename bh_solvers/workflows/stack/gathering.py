"""From the solved scans to the stack file, with all that the user should know of it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bh_solvers.analysis.stacking import Layer, Stacked, stack_layers
from bh_solvers.analysis.twin import TWIN_WARNING, twin_warnings
from bh_solvers.fit.verdict import Verdict, by_scan
from bh_solvers.io.outputs.stack_file import write_stack
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import listed
from bh_solvers.workflows.series.procedure import Solved, failure_warnings, other_doubts, retried_notes


def write_gathered(solved: Solved, path: Path, mask: np.ndarray | None, provenance: Provenance) -> None:
    """mask: the air, if the user has marked it."""
    parts, names = solved.parts, solved.scans.series.names
    result, positions = parts.load(min(solved.done))
    pixel, shape = result.pixel_size_m, Layer.of(result, positions).lit.shape
    del result

    with write_stack(path, names, shape, pixel, provenance) as file:

        def layers() -> Iterator[tuple[int, Layer]]:
            for index in solved.done:
                loaded = parts.load(index)
                file.add(index, *loaded)
                layer = Layer.of(*loaded)
                del loaded
                yield index, layer

        stacked = stack_layers(layers(), file.images, mask)
        repairs, doubts = by_scan(_verdicts(solved), names, "scan")
        warnings = [
            *solved.scans.warnings,
            *doubts,
            *other_doubts(solved),
            *_twin_warnings(solved, file.energies_kev),
            *_stacking_warnings(stacked, names),
            *failure_warnings(solved),
        ]
        notes = [*solved.notes, *repairs, *retried_notes(solved)]
        file.finish(stacked, solved.failed, notes, warnings)


def _verdicts(solved: Solved) -> dict[int, Verdict]:
    """At an edge the phase's contrast passes through zero, so each error is judged beside the usual one."""
    verdicts = {index: verdict for index in solved.done if (verdict := solved.parts.verdict(index))}
    errors = {index: verdict.error for index, verdict in verdicts.items() if verdict.error}
    usual = float(np.median([error.contrast for error in errors.values()] or 0))
    for index, error in errors.items():
        verdicts[index] = replace(verdicts[index], error=error._replace(contrast=max(error.contrast, usual)))
    return verdicts


def _twin_warnings(solved: Solved, energies_kev: np.ndarray) -> list[str]:
    """Matter looks like its twin only just below an edge, which cannot hold at both ends of the energies."""
    order = sorted(solved.done, key=lambda index: np.nan_to_num(energies_kev[index]))
    return [TWIN_WARNING] * all(twin_warnings(solved.parts.load(order[end])[0]) for end in (0, -1))


def _stacking_warnings(stacked: Stacked, names: tuple[str, ...]) -> list[str]:
    warnings = []
    if stacked.unclear:
        warnings.append(
            f"the registration of {listed([names[i] for i in stacked.unclear])} is in doubt: no one shift "
            "matches the scans before. The sample may be faint or periodic there, or have changed"
        )
    if stacked.doubts:
        some = listed([names[index] for index in stacked.doubts])
        warnings.append(f"in {some}, {next(iter(stacked.doubts.values()))}")
    return warnings
