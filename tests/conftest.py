"""Fixtures for the measured files, which live beside the project, and for the reference code."""

import importlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def _measured_files():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the measured files in ../shared/data: docs/development.md says where to get them")
    return SHARED


@pytest.fixture(scope="session")
def shared():
    return _measured_files()


@pytest.fixture(scope="session")
def reference():
    """reference("scene") is the module tests/reference/scene.py."""

    def module(name):
        if name == "measured":
            _measured_files()
        return importlib.import_module(f"tests.reference.{name}")

    return module
