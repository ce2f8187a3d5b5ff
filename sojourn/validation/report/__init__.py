"""The evidence that `sojourn validate` gathers, and its HTML page."""
