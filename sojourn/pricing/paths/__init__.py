"""Pricing of contracts on an average, a sum over returns, or an extremum of the price."""
