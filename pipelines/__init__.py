"""Job files, the paper's experiments and benchmarks. Run them from the checkout with -m."""
