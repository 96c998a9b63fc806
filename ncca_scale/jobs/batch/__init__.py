"""Private: embedding what is new in an inbox, each batch whole and exactly once."""
