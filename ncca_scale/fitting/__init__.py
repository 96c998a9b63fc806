"""Private: runs the description of a fit: the order of its stages, resuming, retries, checks."""
