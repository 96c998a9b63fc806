"""Private: new rows through a model."""
