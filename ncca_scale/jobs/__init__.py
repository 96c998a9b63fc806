"""Private: work that runs unattended: job files, submitted fits and batch embedding."""
