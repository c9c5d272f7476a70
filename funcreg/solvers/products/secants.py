"""A model of a loss's Hessian that learns from each step how the gradient changed."""

from dataclasses import dataclass

import numpy as np

_MOST_STEPS = 40
_MOST_VALUES = 1 << 22  # in the steps that are remembered, unless that would leave very few
_NOTHING_NEW = 1e-5  # of a step's curvature; what is left below this is rounding


@dataclass(frozen=True, eq=False)
class SecantModel:
    """g'd + d'(diag + R' diag(signs) R) d / 2, for the step d from ``origin``. The rows R are in single precision."""

    origin: np.ndarray
    gradient: np.ndarray
    diagonal: np.ndarray
    rows: np.ndarray
    signs: np.ndarray

    def times(self, step: np.ndarray) -> np.ndarray:
        return self.diagonal * step + (self.signs * (self.rows @ step.astype(np.float32))) @ self.rows


class Secants:
    """The block BFGS update of a multiple of ``diagonal`` plus F'F, for the rows F of ``strong``.

    Each step is made conjugate to those before it, so for a quadratic loss the model is exact along all of them.
    """

    def __init__(self, diagonal: np.ndarray, strong: np.ndarray) -> None:
        self._diagonal = diagonal
        self._strong = strong
        self._multiple = 1.0
        most = int(np.clip(_MOST_VALUES // len(diagonal), 12, _MOST_STEPS))
        self._steps, self._changes = np.empty((2, most, len(diagonal)), np.float32)
        self._count = 0

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        bend = step @ change
        steps, changes = self._known()
        overlap = changes @ step.astype(np.float32)
        new_step, new_change = step - overlap @ steps, change - overlap @ changes
        new_bend = new_step @ new_change
        if not bend > 0 or abs(new_bend) <= _NOTHING_NEW * bend:
            return
        if new_bend < 0:  # the Hessian is no longer what the earlier steps met
            self._count = 0
            new_step, new_change, new_bend = step, change, bend
        strong = float(np.sum((self._strong @ new_step.astype(np.float32)) ** 2))
        seen = max(new_bend - strong, 0.2 * new_bend) / (self._diagonal @ new_step**2)
        self._multiple = float(self._multiple**0.7 * seen**0.3 if seen < 4 * self._multiple else seen / 2)
        at = self._count % len(self._steps)
        self._steps[at], self._changes[at] = new_step / np.sqrt(new_bend), new_change / np.sqrt(new_bend)
        self._count += 1

    def distrust(self) -> None:
        """After a step that went much too far."""
        self._multiple *= 4
        self._count = 0

    def model(self, origin: np.ndarray, gradient: np.ndarray) -> SecantModel:
        steps, changes = self._known()
        diagonal = self._multiple * self._diagonal
        assumed = steps * diagonal.astype(np.float32)
        assumed += (steps @ self._strong.T) @ self._strong
        values, axes = np.linalg.eigh((steps @ assumed.T).astype(float))
        kept = values > 1e-5 * values.max(initial=0)
        # A trace of what was assumed stays, so that rounding cannot make the model concave.
        removed = (axes[:, kept] / np.sqrt(values[kept] + 1e-5 * values.max(initial=0))).T.astype(np.float32) @ assumed
        signs = np.repeat(np.array([1, -1], np.float32), [len(self._strong) + len(changes), len(removed)])
        return SecantModel(origin, gradient, diagonal, np.vstack([self._strong, changes, removed]), signs)

    def _known(self) -> tuple[np.ndarray, np.ndarray]:
        return self._steps[: self._count], self._changes[: self._count]
