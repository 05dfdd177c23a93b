"""Life tables, life contingencies and portfolios."""
