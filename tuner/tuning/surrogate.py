"""Predicts a generation's scores from those that the run has simulated, so that only the promising sets are simulated.

This is pre-selection by a surrogate model. The model is a radial basis function through the ranks of the scores.
Ranks keep a cliff, or the huge score of infeasible gains, from bending it elsewhere.
"""

import numpy as np

# The model goes through so many of the best sets, and so many of the latest. Its cost grows as the cube.
_BEST_FITTED = 100
_LATEST_FITTED = 140
_LEADERS = 24  # Their spread sets the scale of each gene, so that one which hardly matters counts for little.
_LEAST_SPREAD = 0.01  # of a gene's range
_SMOOTHING = 0.1  # A fitness is rough, and that of dropped gains is only extrapolated.
_TOP_RANKS = 5.0  # The model fits the logarithm of this plus the rank, so it is finest among the elites.


class Surrogate:
    """A model of the score over the unit cube. `positions` and `scores` are in the order of their simulation."""

    def __init__(self, positions: np.ndarray, scores: np.ndarray) -> None:
        from scipy.interpolate import RBFInterpolator

        best_first = np.argsort(scores, kind="stable")
        self._sorted_scores = scores[best_first]
        self._spread = positions[best_first[:_LEADERS]].std(axis=0) + _LEAST_SPREAD
        fitted = np.union1d(best_first[:_BEST_FITTED], np.arange(len(scores))[-_LATEST_FITTED:])
        log_ranks = np.log(np.searchsorted(self._sorted_scores, scores[fitted]) + _TOP_RANKS)
        self._model = RBFInterpolator(
            positions[fitted] / self._spread, log_ranks, smoothing=_SMOOTHING, kernel="linear"
        )

    def ranks(self, positions: np.ndarray) -> np.ndarray:
        """Return the place that each position is likely to take among the simulated sets, where 0 is the best."""
        # Rounding keeps the last digits of the linear algebra, which differ between machines, from choosing.
        return np.exp(self._model(positions / self._spread).round(6)) - _TOP_RANKS

    def scores_at(self, ranks: np.ndarray) -> np.ndarray:
        """Return the scores that go with these ranks."""
        return self._sorted_scores[np.clip(ranks, 0, len(self._sorted_scores) - 1).astype(int)]
