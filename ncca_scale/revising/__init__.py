"""New models from a fitted one: a small copy, and one that has seen more pairs."""
