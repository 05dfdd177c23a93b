"""Information criteria, cross-validation and marginal likelihoods."""
