"""Single numbers followed along the chains, and whether the chains agree on them."""

import math
from dataclasses import dataclass, field

import numpy as np

from napari_sparse_deconv.image.errors import InputError
from napari_sparse_deconv.image.image import Array


@dataclass(frozen=True, eq=False)
class Trace:
    """One quantity at every step of every chain.

    Attributes
    ----------
    history
        (chain, step), from the start.
    burn_in
        How many of the first steps are discarded.
    """

    title: str
    history: Array = field(repr=False)
    burn_in: int = 0

    @property
    def values(self) -> Array:
        """(chain, step) after the burn-in."""
        return self.history[:, self.burn_in :]

    @property
    def r_hat(self) -> float | None:
        """Near 1 once the chains agree. None for independent samples, which form no chains."""
        return r_hat(self.values) if len(self.history) > 1 else None

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The central credible interval."""
        low, high = np.quantile(self.values, [tail(level), 1 - tail(level)])
        return float(low), float(high)


def r_hat(chains: Array) -> float:
    """Gelman and Rubin's ratio of the spread of all (chain, step) values to that within chains."""
    length = chains.shape[1]
    if length < 2 or not (within := float(chains.var(axis=1, ddof=1).mean())):
        return math.inf
    between = length * float(chains.mean(axis=1).var(ddof=1))
    return math.sqrt(((length - 1) * within + between) / (length * within))


def tail(level: float) -> float:
    """The probability on each side of a central interval."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(
            f"The interval's level is {level!r}. Give a share between 0 and 1, such as 0.95.",
            "level",
        )
    return (1 - float(level)) / 2
