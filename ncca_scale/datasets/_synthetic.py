"""Pairs whose shared variable is known."""

import numpy as np


def make_gaussian(
    n_pairs: int, correlation: float = 0.8, random_state: int | None = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return a bivariate Gaussian as two columns; its components are the Hermite polynomials."""
    x, noise = np.random.default_rng(random_state).standard_normal((2, n_pairs, 1))
    return x, correlation * x + np.sqrt(1 - correlation**2) * noise


def make_spiral(
    n_pairs: int, noise: float = 0.03, random_state: int | None = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a spiral, a noisy strip, and the position in [0, 1] that they share."""
    rng = np.random.default_rng(random_state)
    position = rng.uniform(size=n_pairs)
    angle = 4 * np.pi * position
    spiral = (0.25 + position)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    strip = np.column_stack([position, np.zeros(n_pairs)])
    jitter = noise * rng.standard_normal((2, n_pairs, 2))
    return spiral + jitter[0], strip + jitter[1], position
