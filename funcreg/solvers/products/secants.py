"""A model of a loss's Hessian that learns from each step how the gradient changed."""

from dataclasses import dataclass

import numpy as np

_MOST_STEPS = 24
_MOST_VALUES = 1 << 22  # in the steps that are remembered, unless that would leave very few
_NOTHING_NEW = 1e-3  # of a step's curvature; a combination of steps that has less is mostly rounding
_MOST_CONTRADICTION = 0.1


@dataclass(frozen=True, eq=False)
class SecantModel:
    """g'd + d'(diag + R' diag(signs) R) d / 2, for the step d from ``origin``. The rows R are in single precision.

    Where the loss ignores what each run of ``alike`` coefficients have in common, so does the model.
    """

    origin: np.ndarray
    gradient: np.ndarray
    diagonal: np.ndarray
    rows: np.ndarray
    signs: np.ndarray
    alike: int

    def times(self, step: np.ndarray) -> np.ndarray:
        return (
            self.diagonal * apart(step, self.alike) + (self.signs * (self.rows @ step.astype(np.float32))) @ self.rows
        )


def apart(values: np.ndarray, alike: int) -> np.ndarray:
    """Less the mean of each run of ``alike`` along the last axis, if that is more than 1."""
    if alike == 1:
        return values
    runs = values.reshape(*values.shape[:-1], values.shape[-1] // alike, alike)
    return (runs - runs.mean(axis=-1, keepdims=True)).reshape(values.shape)


class Secants:
    """The block BFGS update of a multiple of ``diagonal`` plus F'F, for the rows F of ``strong``.

    For a quadratic loss the model is exact along all steps that it remembers. Otherwise it forgets those that
    the later ones contradict.
    """

    def __init__(self, diagonal: np.ndarray, strong: np.ndarray, alike: int) -> None:
        self._alike = alike
        self._diagonal = diagonal
        self._strong = apart(strong, alike)
        self._multiple = 1.0
        most = int(np.clip(_MOST_VALUES // len(diagonal), 12, _MOST_STEPS))
        self._steps, self._changes = np.zeros((2, most, len(diagonal)), np.float32)
        self._inner = np.zeros((most, most))  # of each step with each change of the gradient
        self._known: list[int] = []  # the places in use, the oldest first
        self._turn = np.empty((0, 0), np.float32)  # from the steps to combinations that are conjugate, of unit length

    def learn(self, step: np.ndarray, change: np.ndarray) -> None:
        if not (bend := step @ change) > 0:
            return
        step, change = ((vector / np.sqrt(bend)).astype(np.float32) for vector in (apart(step, self._alike), change))
        self._rescale(step, change)
        free = set(range(len(self._steps))) - set(self._known)
        at = min(free) if free else self._known.pop(0)
        self._known.append(at)
        self._steps[at], self._changes[at] = step, change
        steps, changes = self._in_use(max(self._known) + 1)
        self._inner[at, : len(steps)] = changes @ step
        self._inner[: len(steps), at] = steps @ change
        while True:
            inner = self._inner[np.ix_(self._known, self._known)]
            if (contradiction := np.linalg.norm(inner - inner.T, 2)) <= _MOST_CONTRADICTION:
                break
            self._known.pop(0)
        values, axes = np.linalg.eigh((inner + inner.T) / 2)
        kept = values > max(_NOTHING_NEW, 2 * contradiction)
        self._turn = np.zeros((np.count_nonzero(kept), len(steps)), np.float32)
        self._turn[:, self._known] = (axes[:, kept] / np.sqrt(values[kept])).T

    def _rescale(self, step: np.ndarray, change: np.ndarray) -> None:
        """The diagonal stands for the directions that are not known, so it follows what is new in each step."""
        steps, changes = self._in_use(self._turn.shape[1])
        overlap = (self._turn @ (changes @ step)) @ self._turn
        step = step - overlap @ steps
        if (bend := float(step @ (change - overlap @ changes))) > 0.01:
            seen = max(bend - float(np.sum((self._strong @ step) ** 2)), 0.2 * bend) / (self._diagonal @ step**2)
            self._multiple = float(self._multiple**0.7 * seen**0.3 if seen < 4 * self._multiple else seen / 2)

    def distrust(self) -> None:
        """After a step that went much too far."""
        self._multiple *= 4
        self._known = []
        self._turn = self._turn[:0]

    def model(self, origin: np.ndarray, gradient: np.ndarray) -> SecantModel:
        steps, changes = self._in_use(self._turn.shape[1])
        diagonal = self._multiple * self._diagonal
        first, count = len(self._strong), len(self._turn)
        rows = np.empty((first + 2 * count, len(diagonal)), np.float32)
        rows[:first] = self._strong
        steps = self._turn @ steps
        assumed = np.multiply(steps, diagonal.astype(np.float32), out=rows[first : first + count])
        assumed += (steps @ self._strong.T) @ self._strong
        values, axes = np.linalg.eigh((steps @ assumed.T).astype(float))
        # A trace of what was assumed stays, so that rounding cannot make the model concave.
        values = 1.0001 * np.maximum(values, 0) + 1e-6 * values.max(initial=0)
        np.matmul((axes / np.sqrt(values)).T.astype(np.float32), assumed, out=rows[first + count :])
        np.matmul(self._turn, changes, out=assumed)
        signs = np.repeat(np.array([1, -1], np.float32), [first + count, count])
        return SecantModel(origin, gradient, diagonal, rows, signs, self._alike)

    def _in_use(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._steps[:count], self._changes[:count]
