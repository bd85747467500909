"""Fixtures for the public data and the reference code, which live beside the project."""

import importlib
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        pytest.skip("needs the public data and the reference code in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    """reference("scene") is the module ../shared/reference/scene.py."""
    sys.path.append(str(shared / "reference"))
    return importlib.import_module
