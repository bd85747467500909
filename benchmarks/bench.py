"""What every section is given: where things are, and how much to run."""

import importlib
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
PEERS = ("ptychi", "cdtools", "ptylab", "phaser")


class Skip(Exception):
    """Something that a measurement needs is absent."""


@dataclass(frozen=True, kw_only=True)
class Bench:
    out: Path = ROOT / "benchmarks" / "out"
    shared: Path = SHARED
    quick: bool = False
    threads: int = 2
    cpu_time: bool = False
    reuse_peers: bool = False
    pythons: dict[str, Path] = field(default_factory=dict)

    def file(self, folder: str, name: str) -> Path:
        (self.out / folder).mkdir(parents=True, exist_ok=True)
        return self.out / folder / name

    def data(self, name: str) -> Path:
        return _existing(self.shared / "data" / name)

    def reference(self, name: str) -> ModuleType:
        return importlib.import_module(f"tests.reference.{name}")


def _existing(path: Path) -> Path:
    if not path.exists():
        raise Skip(f"{path} is missing; --shared names the folder whose data/ has the measured files")
    return path
