"""Forecasts, life tables, annuities and portfolios."""
