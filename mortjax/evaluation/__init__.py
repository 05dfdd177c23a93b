"""Criteria, residuals, scores, backtests and comparison."""
