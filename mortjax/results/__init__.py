"""ArviZ results: build, read, save and load."""
