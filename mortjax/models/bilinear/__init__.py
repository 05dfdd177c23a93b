"""Sums of age-by-period and age-by-cohort terms, and their maximum-likelihood fit."""
