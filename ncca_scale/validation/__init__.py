"""Private: what a fit says about itself. Each figure comes from the same fit on other rows."""
