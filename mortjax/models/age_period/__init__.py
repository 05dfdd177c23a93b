"""What the age-period-cohort and multi-population models share."""
