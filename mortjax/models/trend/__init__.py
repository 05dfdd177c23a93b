"""The parts that SmoothTrend and CoherentTrend share."""
