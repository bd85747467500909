from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers import InputError, reconstruct
from bh_solvers.fit.memory import PROGRAM, _limits, plan
from bh_solvers.settings import Settings
from bh_solvers.simulation.scans import simulate

SCAN = simulate(48, frames=60, position_error=1.0)[0]


@given(st.floats(0, 1.5), st.integers(1, 8), st.integers(1, 3), st.sampled_from(["bh-cg", "bh-qn"]))
def test_a_plan_stays_within_its_budget(share, threads, modes, method):
    settings = Settings(threads=threads, probe_modes=modes, method=method)
    free = plan(SCAN, settings)
    budget = free.least + int(share * (free.peak - free.least))
    tight = plan(SCAN, replace(settings, memory=budget))
    assert tight.peak <= budget and tight.threads >= 1 and tight.chunk >= 1 and tight.kept_frames >= 0


@pytest.mark.parametrize(("spare", "in_memory"), [(0, False), (1_500_000, True)])
def test_a_tight_budget_gives_the_same_result(spare, in_memory):
    settings = {"iterations": 8, "threads": 1}
    memory = plan(SCAN, Settings(**settings)).least + spare
    tight = plan(SCAN, Settings(memory=memory, **settings))
    assert tight.frames_in_memory == in_memory and tight.kept_frames < 30
    free, bound = reconstruct(SCAN, **settings), reconstruct(SCAN, memory=memory, **settings)
    np.testing.assert_allclose(bound.misfit, free.misfit, rtol=1e-4)
    np.testing.assert_allclose(bound.object, free.object, atol=1e-4)


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ({"size": 32, "far_field": True}, {}),
        ({"size": 384, "frames": 4}, {}),
        ({"size": 48}, {"probe_modes": 2}),
        ({"size": 32, "frames": 300}, {}),
    ],
    ids=str,
)
def test_the_least_budget_also_holds_the_runs_inside_the_start(case, settings):
    scan = simulate(**case)[0]
    least = plan(scan, Settings(**settings)).least
    free, bound = (reconstruct(scan, iterations=1, memory=m, **settings) for m in (None, least))
    assert bound.misfit[-1] == pytest.approx(free.misfit[-1], rel=0.05)


def test_a_job_that_cannot_fit_is_refused_with_what_it_needs():
    least = plan(SCAN, Settings()).least
    with pytest.raises(InputError, match=f"needs at least {-(-least // 10**6)}MB.*Raise --memory"):
        reconstruct(SCAN, memory=PROGRAM + 1000)


def test_without_room_for_the_faster_steps_a_run_takes_the_others():
    memory = plan(SCAN, Settings()).least - 1
    tight = plan(SCAN, Settings(memory=memory))
    assert not tight.plane_fits and tight.peak <= memory
    misfit = reconstruct(SCAN, memory=memory, iterations=15).misfit
    assert misfit[-1] < 0.2 * misfit[0]


def test_positions_in_the_wrong_unit_are_named_as_the_cause():
    with pytest.raises(InputError, match="check their unit"):
        reconstruct(replace(SCAN, positions=SCAN.positions * 1e6))


@pytest.mark.parametrize(
    ("files", "environment", "free"),
    [
        ({}, {}, 8_192_000),
        ({}, {"SLURM_MEM_PER_NODE": "2"}, 2 * 2**20),
        ({}, {"SLURM_MEM_PER_CPU": "1", "SLURM_CPUS_ON_NODE": "3"}, 3 * 2**20),
        ({}, {"SLURM_MEM_PER_NODE": "0"}, 8_192_000),
        (
            {
                "proc/self/cgroup": "0::/job/step",
                "sys/fs/cgroup/job/step/memory.max": "max",
                "sys/fs/cgroup/job/memory.max": "5000",
                "sys/fs/cgroup/job/memory.current": "3000",
                "sys/fs/cgroup/job/memory.stat": "active_file 100\ninactive_file 400",
            },
            {},
            2500,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/other\n4:memory:/job",
                "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000",
                "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "1000",
            },
            {},
            4000,
        ),
    ],
)
def test_free_memory_is_the_least_of_machine_cgroups_and_slurm(tmp_path, files, environment, free):
    for name, text in ({"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 8000 kB"} | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(_limits(tmp_path, environment)) == free
