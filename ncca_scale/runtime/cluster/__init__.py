"""Private: starting or joining a dask cluster, and running tasks on it."""
