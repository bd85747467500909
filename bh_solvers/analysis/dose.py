"""From a photon's wavelength to its energy, and to the dose that a fluence leaves in a material."""

import math
import warnings

import numpy as np
from scipy import constants

from bh_solvers.errors import InputError

WATER = "H2O"
TABULATED_EV = (100.0, 8e5)
"""The range of Elam's tables."""
ROUGH_BELOW_EV = 500.0
_ELECTRON_EV = constants.m_e * constants.c**2 / constants.e


def photon_energy_ev(wavelength_m: float) -> float:
    return constants.h * constants.c / (constants.e * wavelength_m)


def mass_shares(formula: str) -> dict[str, float]:
    """Of each element in a chemical formula."""
    import xraydb

    try:
        masses = {name: n * xraydb.atomic_mass(name) for name, n in xraydb.chemparse(formula).items()}
        if 0 < sum(masses.values()) < math.inf and all(xraydb.mu_elam(name, 1e4) for name in masses):
            return {name: mass / sum(masses.values()) for name, mass in masses.items()}
    except (ValueError, TypeError, IndexError, AttributeError, RecursionError):
        pass
    raise InputError(f"--material must be a chemical formula, such as H2O or CaCO3, not {formula!r:.60}")


def gray_per_fluence(formula: str, wavelength_m: float) -> float | None:
    """The dose in Gy at the entrance face, from one photon per m². None beyond the tables.

    An absorbed photon leaves all its energy, and a Compton-scattered one that of the recoil electron.
    """
    import xraydb

    shares, energy = mass_shares(formula), photon_energy_ev(wavelength_m)
    if not TABULATED_EV[0] <= energy <= TABULATED_EV[1]:
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Elam tables can be unreliable")  # The paragraph says so.
        absorbed, scattered = (
            sum(share * xraydb.mu_elam(name, energy, kind) for name, share in shares.items())
            for kind in ("photo", "incoh")
        )
    square_metres_per_kg = 0.1 * (absorbed + _recoil_share(energy) * scattered)  # from cm² / g
    return float(square_metres_per_kg * energy * constants.e)


def _recoil_share(energy_ev: float) -> float:
    """The mean share of a photon's energy that Compton scattering gives the electron (Klein–Nishina)."""
    cosine, weights = np.polynomial.legendre.leggauss(16)
    kept = 1 / (1 + energy_ev / _ELECTRON_EV * (1 - cosine))
    return float(np.average(1 - kept, weights=weights * kept**2 * (kept + 1 / kept - 1 + cosine**2)))
