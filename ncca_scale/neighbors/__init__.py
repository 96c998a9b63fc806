"""Private: nearest neighbours, in cells, for training rows and for new ones."""
