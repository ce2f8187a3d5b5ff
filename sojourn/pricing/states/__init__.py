"""Engines for models whose state is a finite chain's, or a short rate."""
