"""Averages, sums and extrema, which are cheaper by their own recursions."""
