"""One page that takes any data to a forecast, a valuation and the evidence for them."""
