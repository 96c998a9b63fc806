"""Private: distributed panels, sparse matrices and their SVD. Nothing here knows of CCA."""
