"""NCCACV with no settings against tuned rivals, on real data."""
