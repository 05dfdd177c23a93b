"""Models that reduce each year to a few numbers, and carry those forward as time series."""
