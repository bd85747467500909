"""Without Pty-Chi these tests skip, or fail if BH_REQUIRE_HOSTS=1."""

import os
import sys
from importlib.util import find_spec
from unittest.mock import MagicMock

import pytest

INSTALLED = find_spec("ptychi") is not None
if INSTALLED and find_spec("torchvision") is None:  # Pty-Chi imports one blur from it, which no test needs.
    sys.modules["torchvision"] = sys.modules["torchvision.transforms"] = MagicMock()


class WithoutHost(pytest.File):
    def collect(self):
        if os.environ.get("BH_REQUIRE_HOSTS") == "1":
            pytest.fail("BH_REQUIRE_HOSTS=1, but Pty-Chi is not installed", pytrace=False)
        pytest.skip("needs Pty-Chi")


def pytest_pycollect_makemodule(module_path, parent):
    return None if INSTALLED else WithoutHost.from_parent(parent, path=module_path)
