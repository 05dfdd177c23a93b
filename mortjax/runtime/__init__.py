"""Compilation, threads and devices, progress, memory and files."""
