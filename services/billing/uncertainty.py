"""The 95% interval of an amount, from the noise that its readings and settlement declare."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hushmeter.accuracy import noise_sd
from hushmeter.tails import Floats, laplace_sum_quantile

_TAIL = 0.025


class Uncertainty:
    """The independent errors in an amount of each of some meters."""

    def __init__(self, meters: int) -> None:
        # Σ scale² and Σ scale⁴ over all the Laplace variables.
        self._squares, self._fourths = np.zeros((2, meters))

    def add_noise(self, scale_squares: NDArray[Any], terms: Any, meters: Any = ...) -> None:
        """Add sums of so many like Laplace variables: a column for each of `meters`."""
        squares = np.atleast_2d(scale_squares).astype(float)
        self._squares[meters] += squares.sum(axis=0)
        self._fourths[meters] += (squares**2 / np.maximum(terms, 1)).sum(axis=0)

    def add_guess(self, variance: Floats, meters: Any = ...) -> None:
        """Add a Gaussian error."""
        self._squares[meters] += variance / 2

    def margin(self) -> Floats:
        """Half the width of the 95% interval.

        It is exact where all the variables have one scale. Otherwise the error is taken as the sum
        of equal Laplace variables that has the same variance and fourth moment.
        """
        many = np.full_like(self._squares, 1e9)
        terms = np.divide(self._squares**2, self._fourths, out=many, where=self._fourths > 0)
        terms = terms.clip(1, 1e9)
        in_sds = laplace_sum_quantile(_TAIL, terms) / np.sqrt(2 * terms)
        margin: Floats = noise_sd(self._squares) * in_sds
        return margin
