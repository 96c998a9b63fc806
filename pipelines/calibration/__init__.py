"""How often the verdicts are wrong, on data whose truth is known."""
