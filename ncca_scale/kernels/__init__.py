"""Private: compiled code and SIMD. Only its modules load numba."""

EMPTY = 2**63 - 1
"""The key of a slot that has no neighbour; its distance is infinite."""
