"""Tables and plots, and the files that they go into."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from benchmarks.curves import Curve

_AXES = {"misfit": "misfit", "error": "phase error (rad)", "seconds": "seconds", "iteration": "iterations"}


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[Any]]
    note: str = ""

    def markdown(self) -> str:
        cells = [
            self.columns,
            *([*map(number, row)] + [""] * (len(self.columns) - len(row)) for row in self.rows),
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        return "\n\n".join(filter(None, [f"### {self.title}", "\n".join(lines), self.note]))


@dataclass(frozen=True)
class Panel:
    title: str
    curves: dict[str, Curve]
    y: str
    x: str = "seconds"
    target: float | None = None


@dataclass(frozen=True)
class Plot:
    name: str
    panels: list[Panel]


def number(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "–" if value is None else str(value)


def against(value: float | None, *, most: float | None = None, least: float | None = None) -> list[Any]:
    """The cells for a figure, its target and whether it meets it. None is a figure that was never reached."""
    if most is not None:
        return [value, f"≤ {most:g}", "met" if value is not None and value <= most else "MISSED"]
    return [value, f"≥ {least:g}", "met" if value is not None and value >= least else "MISSED"]


def targets(rows: list[list[Any]]) -> list[Table]:
    return [Table("Targets", ["figure", "measured", "target", "verdict"], rows)] if rows else []


def ran(curves: dict[str, Curve]) -> dict[str, Curve]:
    return {name: curve for name, curve in curves.items() if "skipped" not in curve}


def remarks(curves: dict[str, Curve]) -> str:
    """Which programs did not run, which runs are older than the rest, and the peers' versions."""
    found = [f"Skipped: {curve['skipped']}." for curve in curves.values() if "skipped" in curve]
    found += [f"{curve['version']}." for curve in curves.values() if "version" in curve]
    found += [f"{name} is a stored run." for name, curve in curves.items() if curve.get("reused")]
    return "".join(f" {remark}" for remark in dict.fromkeys(found))


def write_report(sections: dict[str, tuple[str, list[Table | Plot]]], out: Path) -> Path:
    text, tables = ["# Benchmarks"], {}
    for name, (conditions, parts) in sections.items():
        text += [f"## {name}", conditions]
        text += [part.markdown() if isinstance(part, Table) else _drawn(part, out) for part in parts]
        tables[name] = {
            "conditions": conditions,
            "tables": [asdict(p) for p in parts if isinstance(p, Table)],
        }
    (out / "results.json").write_text(json.dumps(tables, indent=1, ensure_ascii=False), "utf-8")
    (out / "results.md").write_text("\n\n".join(text) + "\n", "utf-8")
    return out / "results.md"


def _drawn(plot: Plot, out: Path) -> str:
    from matplotlib.figure import Figure

    columns = len(plot.panels) if len(plot.panels) <= 3 else 3
    rows = -(-len(plot.panels) // columns)
    figure = Figure(figsize=(4.6 * columns + 2.8, 3.9 * rows), layout="constrained")
    lines: dict[str, Any] = {}
    for index, panel in enumerate(plot.panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        for name, curve in ran(panel.curves).items():
            colour = lines[name].get_color() if name in lines else f"C{len(lines)}"
            # A peer starts at zero seconds, which has no place on a logarithmic axis.
            points = [(x, y) for x, y in zip(curve[panel.x], curve[panel.y], strict=True) if x > 0]
            style = {"color": colour, "linestyle": "--" if "version" in curve else "-", "markevery": [-1]}
            (lines[name],) = axes.loglog(*zip(*points, strict=True), marker="o", markersize=3, **style)
        if panel.target:
            axes.axhline(panel.target, color="black", linewidth=0.7, linestyle=":")
        axes.set(title=panel.title, xlabel=_AXES[panel.x], ylabel=_AXES[panel.y])
        axes.grid(which="both", alpha=0.2)
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(out / f"{plot.name}.png", dpi=110)
    return f"![{plot.name}]({plot.name}.png)"
