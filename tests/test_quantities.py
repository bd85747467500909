import pytest
from hypothesis import given
from hypothesis import strategies as st

from bh_solvers.errors import InputError
from bh_solvers.quantities import format_length, parse_bytes, parse_energy, parse_length


@pytest.mark.parametrize(
    "text",
    ["3.65mm", "3.65 mm", "3650um", "3650µm", "3650μm", " 3,65\u00a0mm", "3.65e-3m", "3650 microns", 3.65e-3],
)
def test_lengths(text):
    assert parse_length(text) == pytest.approx(3.65e-3)


def test_energies_and_sizes():
    assert [
        parse_energy(text) for text in ("12.658keV", "12658 eV", "2.02803518e-15J", 12.658)
    ] == pytest.approx([12.658] * 4)
    assert [parse_bytes(text) for text in ("2GB", "1.5 MiB", "2G", 100)] == [2 * 10**9, 3 << 19, 2 << 30, 100]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("3.65", "needs a unit"), ("3keV", "unknown unit"), ("3ms", "unknown unit"), ("3,650um", "ambiguous")]
    + [("mm", "a number"), ("1e999m", "finite"), (float("nan"), "finite"), (True, "a number")],
)
def test_what_is_no_length_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_length(text)


@given(st.floats(1e-12, 1e3), st.sampled_from([1, -1]))
def test_a_formatted_length_reads_back(metres, sign):
    assert parse_length(format_length(sign * metres)) == pytest.approx(sign * metres, rel=1e-3)
