"""Rows of several inputs, matched by id."""
