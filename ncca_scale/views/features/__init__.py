"""From an input's own columns to the numbers that a model is fitted on, and back."""
