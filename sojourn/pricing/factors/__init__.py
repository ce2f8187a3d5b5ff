"""Pricing under a second factor: a volatility that diffuses, or a regime that switches."""
