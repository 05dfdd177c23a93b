"""One engine a file, each with a function ``run``."""
