"""Private: the methods of the paper, on reduced rows."""
