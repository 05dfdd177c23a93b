"""The engines, one a file, and fit."""
