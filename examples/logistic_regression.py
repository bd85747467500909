"""The solvers on a problem that is not ptychography: f(w) = Σ log(1 + exp(−y ⟨x, w⟩))."""

import numpy as np
from scipy.special import expit

from bh_solvers.optimize import Expansion, Problem, minimize


class Logistic(Problem):
    def __init__(self, features: np.ndarray, labels: np.ndarray) -> None:
        self.signed = features * labels[:, None]

    def expand(self, point: np.ndarray) -> "Around":
        return Around(self.signed, point)


class Around(Expansion):
    def __init__(self, signed: np.ndarray, point: np.ndarray) -> None:
        margins = signed @ point
        self.signed, self.point, self.value = signed, point, float(np.logaddexp(0, -margins).sum())
        self.doubt = expit(-margins)
        self.curvature = self.doubt * (1 - self.doubt)

    def gradient(self) -> np.ndarray:
        return -self.signed.T @ self.doubt

    def hessian(self, u: np.ndarray, v: np.ndarray) -> float:
        return float(self.curvature @ ((self.signed @ u) * (self.signed @ v)))

    def hessian_operator(self, u: np.ndarray) -> np.ndarray:
        return self.signed.T @ (self.curvature * (self.signed @ u))


rng = np.random.default_rng(0)
scales = np.geomspace(0.1, 3, 10)  # Features of unlike size slow gradient descent down.
features, truth = rng.standard_normal((20_000, 10)) * scales, rng.standard_normal(10) / scales / 2
labels = np.where(rng.random(len(features)) < expit(features @ truth), 1.0, -1.0)

for method in ("bh-gd", "bh-cg", "bh-qn"):
    found = minimize(Logistic(features, labels), np.zeros(10), 80, method).here.point
    print(f"{method}: off the true weights by {np.linalg.norm(found - truth) / np.linalg.norm(truth):.3f}")
