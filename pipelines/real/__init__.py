"""The package against its rivals on real data. docs/real-data.md has the method."""
