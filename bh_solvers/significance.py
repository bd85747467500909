"""The one test by which an effect or a correction is kept."""

from typing import Any

_ERRORS = 4  # Noise alone passes it once in 16 000 times, and a series asks thousands of times.


def is_significant(value: Any, standard_error: Any) -> Any:
    """For numbers, or for each number of arrays."""
    return abs(value) > _ERRORS * standard_error
