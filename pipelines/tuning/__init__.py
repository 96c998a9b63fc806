"""`NCCACV` against an earlier checkout and a hand-written search: its scores and its time."""
