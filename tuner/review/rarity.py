"""How often a corner breaks a limit, by importance sampling about its worst case.

Each share is drawn from a mixture of ever narrower intervals about the worst case's, the widest being all of
(0, 1). After each round the mixtures move toward the failures (the cross-entropy method).
"""

from collections.abc import Collection

import numpy as np

from tuner.review.corners import Archive

_WIDTHS, _ROUNDS = 0.5 ** np.arange(10), 4
_FEWEST = 3.0  # effective failures, for a figure


def chance_to_break(
    archive: Archive,
    at: int,
    centre: np.ndarray,
    places: Collection[int],
    count: int,
    random: np.random.Generator,
) -> float | None:
    """Among cases drawn as a campaign's are. Only `places` are steered. None if too few failures were met."""
    steered = sorted(places)
    lows = np.clip(centre[steered, None] - _WIDTHS / 2, 0, 1 - _WIDTHS)
    mixtures, found = np.full(lows.shape, 1 / len(_WIDTHS)), []
    for _ in range(_ROUNDS):
        shares = random.uniform(1e-12, 1, (max(count // _ROUNDS, 1), len(centre)))
        for place, low, mixture in zip(steered, lows, mixtures, strict=True):
            picked = random.choice(len(_WIDTHS), len(shares), p=mixture)
            shares[:, place] = low[picked] + _WIDTHS[picked] * shares[:, place]
        offsets = shares[:, steered, None] - lows
        densities = ((offsets >= 0) & (offsets <= _WIDTHS)) * mixtures / _WIDTHS
        rows = archive.fly(np.clip(shares, 1e-12, 1 - 1e-12))
        found.append(weights := archive.breaks(rows, at) / densities.sum(axis=2).prod(axis=1))
        if weights.any():
            # The root keeps one heavy failure from deciding the next round alone.
            moved = np.average(
                densities / densities.sum(axis=2, keepdims=True), axis=0, weights=np.sqrt(weights)
            )
            sharpened = moved * (moved / mixtures) ** 1.5
            mixtures = 0.85 * sharpened / sharpened.sum(axis=1, keepdims=True) + 0.15 / len(_WIDTHS)
    weights = np.concatenate(found[1:])
    return float(weights.mean()) if weights.sum() ** 2 > _FEWEST * (weights**2).sum() else None
