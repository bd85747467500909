from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.workflows.checkpoints import Schedule


def saves_of(every_s, iterations, iteration_s, cost_s):
    """When a run on a pretend clock saves, and how long it has taken before its last checkpoint."""
    now, saves = 0.0, []
    schedule = Schedule(every_s, lambda: now)
    schedule.expect(int(cost_s * 1e9))
    for _ in range(iterations):
        now += iteration_s
        if schedule.due:
            saves.append(now)
            with schedule.saving():
                now += cost_s
    return saves, now


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(1, 500), st.floats(0.1, 600), st.floats(0.01, 1000))
def test_checkpoints_take_a_twentieth_of_the_time_and_no_less_than_they_may(iterations, iteration_s, cost_s):
    saves, took = saves_of(None, iterations, iteration_s, cost_s)
    if saves:
        assert (len(saves) + 1) * cost_s <= 0.0500001 * (took + cost_s)
    assert len(saves) >= took // (max(60, 20 * cost_s) + cost_s + iteration_s) - 2


def test_cheap_checkpoints_come_every_minute():
    assert saves_of(None, 20, 10, 1)[0] == [60, 121, 182]


def test_a_given_interval_holds_whatever_it_costs():
    assert saves_of(30, 9, 10, 100)[0] == [30, 160, 290]
    assert len(saves_of(0, 9, 10, 100)[0]) == 9
