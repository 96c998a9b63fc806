"""Private: fitted stages. A view's map is a chain of them, which knows no job, path or fold."""
