"""Nonparametric canonical correlation analysis for data that does not fit in memory."""
