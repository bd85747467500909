"""What a reader gets wrong shows in the image. Forms that give equal Scans are in test_formats.py."""

from dataclasses import replace

import numpy as np
import pytest

from bh_solvers import load, reconstruct
from tests.io import scan_forms as forms


def run(path, options):
    return reconstruct(load(path, **options), iterations=5, threads=1)


@pytest.fixture(scope="module")
def original(shared):
    return run(shared / "data" / "p25_near_field.cxi", forms.CONE)


@pytest.mark.parametrize("form", ["cxi stage offset", "ptyd", "tiff stack"])
def test_p25_saved_again_gives_the_same_image(form, original, shared, tmp_path):
    result = run(*forms.FORMS[form](tmp_path, forms.p25(shared)))
    assert result.misfit[-1] == pytest.approx(original.misfit[-1], rel=0.01)
    middle = (slice(90, 150),) * 2
    assert np.abs(result.object[middle] - original.object[middle]).max() < 0.01


def test_p25_fits_worse_with_an_axis_negated(original, shared, tmp_path):
    m = forms.p25(shared)
    assert run(*forms.cxi(tmp_path, replace(m, x=-m.x))).misfit[-1] > 1.3 * original.misfit[-1]
