"""Generators of paired views."""

from ncca_scale.datasets._noisy_digits import make_noisy_digits, write_noisy_mnist
from ncca_scale.datasets._synthetic import make_gaussian, make_spiral

__all__ = ["make_gaussian", "make_noisy_digits", "make_spiral", "write_noisy_mnist"]
