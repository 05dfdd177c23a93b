"""A pension scheme's liability, its capital, and its change from one valuation to the next."""
