"""What is wrong with a scan's frames beyond doubt, and so is repaired without being asked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bh_solvers.acquisition.odd_frames import OddFrames
from bh_solvers.acquisition.references import OddReferences
from bh_solvers.settings import KEEPS_ODD_EXPOSURES

KINDS = {
    "exposure": "Dropped frames of another exposure",
    "garbled": "Dropped garbled frames",
    "dead": "Masked dead pixels",
    "saturation": "Took saturated pixels as lower bounds",
    "darks": "Left out darks that differ from the others",
    "flats": "Left out flats that differ from the others",
}


@dataclass(frozen=True, eq=False)
class Repairs:
    """frames: those that are dropped. dead: the flat indices of pixels that are masked.

    saturation: the count from which on a pixel only says "at least this much".
    """

    frames: OddFrames = OddFrames()
    dead: np.ndarray | None = None
    saturation: float | None = None
    references: OddReferences = OddReferences()

    @property
    def dropped(self) -> list[int]:
        return [*self.frames.exposures, *self.frames.garbled]

    @property
    def kinds(self) -> tuple[str, ...]:
        """The keys of KINDS that apply."""
        made = (*self.frames, self.dead is not None, self.saturation, *self.references)
        return tuple(kind for kind, applies in zip(KINDS, made, strict=True) if applies)

    def notes(self, numbers: np.ndarray) -> tuple[str, ...]:
        """numbers: what each frame is called."""
        exposures, garbled = (numbers[list(kind)].tolist() for kind in self.frames)
        found = list(self.references.notes)
        if exposures:
            found.append(
                f"Dropped {_frames(exposures)} of another exposure (counted from 0): {listed(exposures)}. "
                f"{KEEPS_ODD_EXPOSURES} keeps such frames."
            )
        if garbled:
            found.append(f"Dropped {_frames(garbled, 'garbled ')} (counted from 0): {listed(garbled)}.")
        if self.dead is not None:
            found.append(f"Masked {len(self.dead)} dead pixels, which read the same in every frame.")
        if self.saturation:
            found.append(
                f"The detector is saturated at {self.saturation:.10g} counts: such pixels are lower bounds."
            )
        return tuple(found)


def summed_up(repairs: Sequence[Repairs]) -> tuple[str, ...]:
    """Notes for many scans."""
    exposures, garbled = (sum(len(each.frames[i]) for each in repairs) for i in (0, 1))
    dead = max((len(each.dead) for each in repairs if each.dead is not None), default=0)
    notes = {
        f"Dropped {exposures} frames of another exposure.": exposures,
        f"Dropped {garbled} garbled frames.": garbled,
        f"Masked up to {dead} dead pixels in a scan.": dead,
    }
    for kind in ("darks", "flats"):
        count = sum(kind in each.kinds for each in repairs)
        notes[f"{KINDS[kind]}, in {count} of the scans."] = count
    saturated = Repairs(saturation=max((each.saturation or 0 for each in repairs), default=0))
    return (*(note for note, due in notes.items() if due), *saturated.notes(np.zeros(0)))


def listed(numbers: Sequence[int | str] | np.ndarray) -> str:
    return ", ".join(map(str, numbers[:12])) + (", …" if len(numbers) > 12 else "")


def _frames(numbers: Sequence[int], kind: str = "") -> str:
    return f"{len(numbers)} {kind}frame{'s' * (len(numbers) > 1)}"
