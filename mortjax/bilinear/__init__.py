"""Newton's method, rank and constraints for sums of age-by-period terms. No NumPyro."""
