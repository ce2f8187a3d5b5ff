"""Prices by sums over frequencies, with no grid of prices."""
