"""Forecasts and their checks."""
