"""Private: the pictures of a model, for the report and on their own."""
