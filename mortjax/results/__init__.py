"""All that builds, reads, saves or loads an ArviZ object."""
