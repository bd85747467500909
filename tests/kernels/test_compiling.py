import errno
import importlib.util
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

import bh_solvers
from bh_solvers.kernels import compiling
from tests.full_disk import disk_full_after

SOURCE = "from bh_solvers.kernels.compiling import compiler\n@compiler()\ndef scale(x):\n    return {} * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(compiling, "_warned", False)

    def load(factor=2):
        path = tmp_path / "scaling.py"
        path.write_text(SOURCE.format(factor))
        module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("scaling", path))
        monkeypatch.setitem(sys.modules, "scaling", module)
        exec(compile(path.read_text(), path, "exec"), vars(module))
        return module.scale

    return load


def comes_from_the_cache(kernel):
    assert kernel(3) == 6
    return bool(kernel.stats.cache_hits)


def test_a_kernel_is_compiled_once(load, caplog):
    assert [comes_from_the_cache(load()) for _ in range(2)] == [False, True] and not caplog.text


def test_without_a_folder_to_write_to_it_runs_and_says_so_once(load, monkeypatch, caplog):
    def read_only(locator):  # Permissions would not stop root.
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    assert (load()(3), load()(4)) == (6, 8) and caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_a_disk_that_fills_after_an_upgrade_does_not_bring_back_the_old_code(load, tmp_path, caplog):
    assert load(20)(3) == 60
    kernel, index = load(), next(tmp_path.rglob("*.nbi"))
    before = index.read_bytes()
    with disk_full_after(len(before) + 100):
        assert kernel(3) == 6
    assert index.read_bytes() != before and "NUMBA_CACHE_DIR" in caplog.text
    assert not comes_from_the_cache(load())


def zeros_in_the_code(content):
    first = content.find(b"ELF") + 64 if b"ELF" in content else len(content) // 2
    return content[:first] + bytes(64) + content[first + 64 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-40], zeros_in_the_code])
def test_a_damaged_file_is_replaced(load, tmp_path, pattern, damage):
    load()(3)
    path = next(tmp_path.rglob(pattern))
    path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_the_cache(load()) for _ in range(2)] == [False, True]


def test_no_kernel_uses_numbas_own_cache():
    sources = Path(bh_solvers.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "cache=True" in path.read_text()] == ["compiling.py"]
