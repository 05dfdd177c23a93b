"""Forecasts made from the past, their scores, and ensembles weighted by those."""
