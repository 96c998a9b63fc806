"""Private: streaming centring, PCA and scaling."""
