"""Small scans of the far-field gallery."""

from functools import cache

from bh_solvers import Scan
from tests.reference import far_gallery


@cache
def far_scan(case="zone-plate", n=48, count=100, seed=3):
    made = far_gallery.make(n, seed, count=count, **far_gallery.CASES[case])
    return Scan(made["frames"], made["positions"], far_field=True), made
