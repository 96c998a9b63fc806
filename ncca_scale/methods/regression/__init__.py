"""Predicting the columns of one table from another, with the spread of each value."""
