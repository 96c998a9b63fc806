"""Private: storage, task running, workspaces, memory planning and progress."""
