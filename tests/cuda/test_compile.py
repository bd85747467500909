"""NVIDIA's compilers take the kernels. Without them this skips, unless BH_REQUIRE_HOSTS=1."""

import os
import re
import shutil
import subprocess

import pytest


def test_nvcc_compiles_every_kernel_without_warnings_or_spills(cupy, tmp_path):
    if not shutil.which("nvcc"):
        (pytest.fail if os.environ.get("BH_REQUIRE_HOSTS") == "1" else pytest.skip)("nvcc is not on PATH")
    from bh_solvers.kernels.cuda import launch

    (tmp_path / "kernels.cu").write_text(launch.source())
    flags = ["--cubin", "-arch=sm_80", "--resource-usage", "--Werror=all-warnings"]
    command = ["nvcc", *launch.OPTIONS, *flags, "kernels.cu"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    names = re.findall(r"^KERNEL (\w+)", launch.source(), re.MULTILINE)
    assert names and sorted(re.findall(r"Compiling entry function '(\w+)'", done.stderr)) == sorted(names)
    # A stack frame would mean that a strip has left the registers.
    assert re.findall(r"(\d+) bytes stack frame", done.stderr) == ["0"] * len(names)
