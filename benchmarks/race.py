"""The table for a measured scan, which has no truth: our time to the misfit that a peer ends with."""

from benchmarks.curves import Curve, reached
from benchmarks.report import Table, ran, remarks


def race_table(title: str, curves: dict[str, Curve], pairs: list[tuple[str, str]], note: str = "") -> Table:
    """A row for each pair of a peer that ran and one of our runs. It ends with the speed-up, or None."""
    rows = []
    for peer, ours in pairs:
        if peer in ran(curves):
            epochs, seconds, misfit = (curves[peer][name][-1] for name in ("iteration", "seconds", "misfit"))
            there = reached(curves[ours], "misfit", misfit)
            cells = (
                [*there, seconds / there.seconds]
                if there
                else [f"> {curves[ours]['iteration'][-1]}", None, None]
            )
            rows.append([peer, epochs, misfit, seconds, ours, *cells])
    note += "Every misfit is Σ w (|model| − √I)² / Σ w I. "
    note += "A peer's seconds are its epochs alone; ours include making the start."
    columns = ["peer", "epochs", "misfit", "seconds", "ours", "iterations", "seconds", "speed-up"]
    return Table(title, columns, rows, note + remarks(curves))
