"""Preconditioned L-BFGS in its compact form (Byrd, Nocedal and Schnabel 1994).

The usual two loops pass over memory four times for each remembered step and apply the
preconditioner twice. This form passes over the history twice in all, and applies it once.
"""

from collections.abc import Callable, Iterator

import numpy as np

from napari_sparse_deconv.image.image import Array
from napari_sparse_deconv.objectives.arithmetic import accumulate, dot
from napari_sparse_deconv.operators.fusing import compiled, voxelwise
from napari_sparse_deconv.operators.threads import in_parallel, spans

MEMORY = 4  # steps; more save no iterations, and each takes two volumes
FIRST_STEP = 0.5  # of the preconditioned gradient; later steps scale themselves
_SUFFICIENT_DECREASE = 1e-4  # of what the slope promises: Armijo's rule
_MOST_BACKTRACKS = 6  # after these, rounding hides the descent
_BLOCK = 2**11  # voxels that stay in the fastest cache while each row of the history goes by


def minimise(
    objective: Callable[[Array, Array], float],
    point: Array,
    precondition: Callable[[Array, Array], object],
    scale: float = 1.0,
    memory: int = MEMORY,
) -> Iterator[float]:
    """Move `point` downhill in place, and yield the value after each step.

    `objective(point, gradient)` fills the gradient and returns the value; at each yield its last
    call was at `point`. `precondition(gradient, out)` applies a guess at the inverse Hessian, and
    `scale` times that is the first step. It ends when rounding hides any further descent.
    """
    history = _History(point.shape, scale, memory)
    gradient, previous = np.empty_like(point), np.empty_like(point)
    value = objective(point, gradient)
    precondition(gradient, history.scaled_gradient)
    while True:
        move = history.propose()
        slope = dot(move, gradient)
        gradient, previous = previous, gradient
        accumulate(point, 1.0, move)
        for _ in range(_MOST_BACKTRACKS):
            rise = objective(point, gradient) - value
            if not slope < 0 or rise < _SUFFICIENT_DECREASE * slope:
                break
            # The minimum of the parabola through what is known, within bounds.
            shrink = min(0.5, max(0.1, slope / (2 * (slope - rise))))
            accumulate(point, shrink - 1, move)
            move *= shrink
            slope *= shrink
        if not (slope < 0 and rise < 0):
            accumulate(point, -1.0, move)
            yield objective(point, gradient)
            if history.forget():
                continue
            return
        value += rise
        yield value
        history.learn(gradient, previous, slope, precondition)


class _History:
    """Rows of past moves s and of preconditioned gradient changes P y, with their products.

    The changes y are never stored: a product with one is the difference of two with gradients.
    """

    def __init__(self, shape: tuple[int, ...], scale: float, memory: int) -> None:
        self._rows = np.empty((2 * memory + 1, *shape), np.float32)
        self._scale, self._memory = scale, memory
        self._free = list(range(1, len(self._rows)))
        self._scaled = 0  # the row of P g
        self._moves: list[int] = []
        self._changes: list[int] = []
        self._products = np.zeros(len(self._rows))  # of each row with the gradient
        self._s_y = self._y_p_y = np.zeros((0, 0))

    @property
    def scaled_gradient(self) -> Array:
        return self._rows[self._scaled]

    def propose(self) -> Array:
        """The next move, in a row of its own."""
        along_moves: Array = np.zeros(0)
        along_changes: Array = np.zeros(0)
        if self._moves:
            along_changes = np.linalg.solve(self._s_y, self._products[self._moves])
            middle = np.diag(np.diag(self._s_y)) + self._scale * self._y_p_y
            pull = middle @ along_changes - self._scale * self._products[self._changes]
            along_moves = np.linalg.solve(self._s_y.T, pull)
        sources = np.array([self._scaled, *self._moves, *self._changes])
        factors = np.array([-self._scale, *-along_moves, *self._scale * along_changes], np.float32)
        if len(self._moves) == self._memory:
            self._drop_oldest(1)
        self._move = self._free.pop()
        self._over_spans(_combine, sources, factors, self._move)
        return self._rows[self._move]

    def learn(
        self,
        gradient: Array,
        previous: Array,
        slope: float,
        precondition: Callable[[Array, Array], object],
    ) -> None:
        """Take in the gradient after the move, which went down `slope` from `previous`."""
        change, self._scaled = self._scaled, self._free.pop()
        precondition(gradient, self.scaled_gradient)
        self._products[self._move] = slope
        self._products[change] = _subtract_from(self._rows[change], self.scaled_gradient, previous)
        self._moves.append(self._move)
        self._changes.append(change)
        rows = np.array(self._moves + self._changes)
        before = self._products.copy()
        self._products[rows] = np.sum(
            self._over_spans(_project, rows, gradient.reshape(-1)), axis=0
        )
        with_change = self._products - before
        self._s_y, self._y_p_y = np.pad(self._s_y, (0, 1)), np.pad(self._y_p_y, (0, 1))
        self._s_y[:, -1] = with_change[self._moves]
        self._y_p_y[:, -1] = self._y_p_y[-1] = with_change[self._changes]
        if self._s_y[-1, -1] > 0 and self._y_p_y[-1, -1] > 0:
            self._scale = self._s_y[-1, -1] / self._y_p_y[-1, -1]
        else:  # negative curvature: lengthen the step
            self._drop_oldest(len(self._moves))
            self._scale *= 2

    def forget(self) -> bool:
        """Give up the proposed move and the past. False if there was no past to blame."""
        self._free.append(self._move)
        remembered = len(self._moves)
        self._drop_oldest(remembered)
        return remembered > 0

    def _drop_oldest(self, count: int) -> None:
        self._free += self._moves[:count] + self._changes[:count]
        del self._moves[:count], self._changes[:count]
        self._s_y, self._y_p_y = self._s_y[count:, count:], self._y_p_y[count:, count:]

    def _over_spans(self, kernel: Callable[..., Array], *arguments: object) -> list[Array]:
        rows = self._rows.reshape(len(self._rows), -1)
        pieces = spans(rows.shape[1], 2**17)
        return in_parallel(lambda span: kernel(span.start, span.stop, rows, *arguments), pieces)


@voxelwise
def _subtract_from(old: Array, new: Array, other: Array) -> float:
    """old = new - old. Returns its product with `other`."""
    total = 0.0
    for i in range(old.size):
        old[i] = new[i] - old[i]
        total += old[i] * other[i]
    return total


@compiled
def _project(first: int, last: int, rows: Array, which: Array, vector: Array) -> Array:
    totals = np.zeros(which.size)
    for start in range(first, last, _BLOCK):
        block = vector[start : min(start + _BLOCK, last)]
        for number in range(which.size):
            row, total = rows[which[number], start:], np.float32(0)
            for i in range(block.size):
                total += row[i] * block[i]
            totals[number] += total
    return totals


@compiled
def _combine(first: int, last: int, rows: Array, which: Array, factors: Array, target: int) -> None:
    """rows[target] = factors @ rows[which]. The target may be among them."""
    total = np.empty(_BLOCK, np.float32)
    for start in range(first, last, _BLOCK):
        size = min(_BLOCK, last - start)
        total[:] = 0
        for number in range(which.size):
            row, factor = rows[which[number], start:], factors[number]
            for i in range(size):
                total[i] += factor * row[i]
        out = rows[target, start:]
        for i in range(size):
            out[i] = total[i]
