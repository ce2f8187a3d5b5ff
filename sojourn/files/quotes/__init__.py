"""Option quotes as vendors write them.

`headers` gives each column its meaning, `shapes` turns rows into quotes, `values` and `scales` turn
cells into numbers, and `context` finds what is written around the table. `chain` joins those.
"""

from sojourn.files.quotes.api import read_quotes

__all__ = ["read_quotes"]
