"""The Poisson deviance, and its minimisation by damped Fisher scoring."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from napari_sparse_deconv.image.image import Array

FAINTEST = np.float32(1e-4)  # photons: no mean is ever zero
# The gradient and the Fisher information are asked for only where a step is accepted.
Derivatives: TypeAlias = Callable[[], tuple[Array, Array]]
Objective: TypeAlias = Callable[[Array], tuple[float, Derivatives]]


def deviances(photons: Array, expected: Array) -> Array:
    """n log(n / mean) + mean - n, which is about 1/2 where only noise is left."""
    terms = np.maximum(photons, np.float32(1e-20))
    terms /= expected
    np.log(terms, out=terms)
    terms *= photons
    terms += expected - photons
    return terms


def deviance(photons: Array, expected: Array) -> float:
    return float(deviances(photons, expected).sum(dtype=np.float64))


def score_and_information(slopes: Array, photons: Array, expected: Array) -> tuple[Array, Array]:
    """The deviance's gradient and expected Hessian, from a row of slopes for each parameter."""
    rows, mean = slopes.reshape(len(slopes), -1), expected.ravel()
    return (rows @ (1 - photons.ravel() / mean)).astype(float), ((rows / mean) @ rows.T).astype(
        float
    )


def descend(
    objective: Objective,
    start: Array,
    bounds: tuple[Array, Array],
    longest: Array,
    steps: int,
    tolerance: float,
) -> tuple[Array, float]:
    """Levenberg-Marquardt within `bounds`, until a step gains under `tolerance` of the value.

    No parameter moves by more than `longest` at a time. Returns the parameters and their value.
    """
    low, high = bounds
    point, damping = np.clip(start, low, high), 3e-3
    value, derivatives = objective(point)
    for _ in range(steps):
        gradient, information = derivatives()
        is_held = ((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0))
        free = np.flatnonzero(~is_held & (np.diag(information) > 0))
        # The second term reins in parameters that the data hardly constrain.
        stiffness = np.diag(information)[free] + 30 * np.abs(gradient / longest)[free]
        for _ in range(7):
            damped = information[np.ix_(free, free)] + np.diag(damping * stiffness)
            step = np.zeros_like(point)
            step[free] = -np.linalg.solve(damped, gradient[free])
            trial = np.clip(point + step.clip(-longest, longest), low, high)
            lower, its_derivatives = objective(trial)
            if lower < value:
                break
            damping *= 5
        else:
            break
        gain, point, value, derivatives = value - lower, trial, lower, its_derivatives
        damping = max(damping / 4, 1e-5)
        if gain < tolerance * value:
            break
    return point, value
