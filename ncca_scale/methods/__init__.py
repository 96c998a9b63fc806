"""Private: the mathematics, one file a method. Matrices and panels know their own workspace."""
