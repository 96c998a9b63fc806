"""What a fitted estimator can do, one job a file."""
