"""The public functions as an editor and `help` show them."""

import doctest
import inspect
from dataclasses import fields
from typing import get_args

import numpy as np
import pytest

import bh_solvers
from bh_solvers.api import joint, keywords, scans, series, stack, volumes
from bh_solvers.io.options import Options
from bh_solvers.settings import Settings
from bh_solvers.workflows.joint.request import JointRequest
from bh_solvers.workflows.reconstruct import ScanRequest
from bh_solvers.workflows.series.run import SeriesRequest
from bh_solvers.workflows.stack.run import StackRequest
from bh_solvers.workflows.tomo.request import OF_RADIOGRAPHS, VolumeRequest

FUNCTIONS = [name for name in bh_solvers.__all__ if inspect.isfunction(getattr(bh_solvers, name))]
pytestmark = pytest.mark.filterwarnings("ignore::bh_solvers.ResultWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """What the examples presume."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        bh_solvers.simulate("scan.cxi", size=64)
        bh_solvers.save_result(bh_solvers.reconstruct(bh_solvers.load("scan.cxi"), iterations=1), "result.h5")
        scans = bh_solvers.simulate("pillar", size=40, angles=12, frames=5)
        brief = {"iterations": 8, "probe_iterations": 15, "picture": False}
        bh_solvers.reconstruct_series(scans, "pillar/angles.txt", "series.h5", **brief).close()
        bh_solvers.reconstruct_volume("series.h5", "volume.h5", size=40, picture=False).close()
        bh_solvers.reconstruct_stack(scans[:2], "stack.h5", iterations=2, picture=False).close()
        yield {"bh_solvers": bh_solvers, "np": np, "scans": scans}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(files, name):
    text = getattr(bh_solvers, name).__doc__
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, files, name, None, 0)
    )
    assert tried and not failed


@pytest.mark.parametrize("name", sorted({*FUNCTIONS} - {"iterate", "resolution"}))
def test_every_argument_is_described(name):
    function, wanted = getattr(bh_solvers, name), set()
    for each in inspect.signature(function).parameters.values():
        wanted |= (
            {*get_args(each.annotation)[0].__annotations__} if each.kind is each.VAR_KEYWORD else {each.name}
        )
    lines = [line.partition(" : ")[0] for line in inspect.getdoc(function).splitlines() if " : " in line]
    assert wanted <= {word for line in lines for word in line.split(", ")}


def names(*kinds):
    return {each.name for kind in kinds for each in fields(kind)} - {"geometry", "options"}


def test_the_typed_keywords_are_those_that_are_taken():
    more, typed = {"bad_pixels", "exclude"}, lambda kind: set(kind.__annotations__)
    assert typed(keywords.ReadingKeywords) == names(Options) | more
    assert typed(scans.ScanKeywords) == names(ScanRequest, Settings) - {"auto_geometry"} | {"exclude"}
    for kind, request in ((series.SeriesKeywords, SeriesRequest), (joint.JointKeywords, JointRequest)):
        assert typed(kind) == names(request, Settings, Options) - {"output"} | more
    unused = {"output", "checkpoint_every"}
    assert typed(stack.StackKeywords) == names(StackRequest, Settings, Options) - unused | more
    assert (
        typed(volumes.VolumeKeywords)
        == names(VolumeRequest) - {"output"} | {"crop", "bin", *OF_RADIOGRAPHS} | more
    )


def test_good_and_bad_pixels_are_the_plain_names_of_the_two_masks(files):
    bad = np.arange(64**2).reshape(64, 64) == 70
    loaded = bh_solvers.load("scan.cxi", bad_pixels=bad)
    built = bh_solvers.Scan(loaded.frames, loaded.positions, far_field=True, good_pixels=~bad)
    for scan in (loaded, bh_solvers.load("scan.cxi", mask=bad), built):
        assert np.array_equal(scan.good_pixels, ~bad) and scan.mask is scan.good_pixels
    with pytest.raises(bh_solvers.InputError, match="two names"):
        bh_solvers.load("scan.cxi", mask=bad, bad_pixels=bad)
    with pytest.raises(bh_solvers.InputError, match="two names"):
        bh_solvers.Scan(loaded.frames, loaded.positions, far_field=True, mask=~bad, good_pixels=~bad)
