"""Private: splits, candidates, and the selection among them."""
