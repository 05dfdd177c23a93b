"""The models that have only an estimator of their own."""
