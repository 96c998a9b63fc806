"""Private: jobs of tasks, the memory plan and progress."""
