"""Private: the mathematics, one file a method. It knows no job, store or plan."""
