"""How far the states reach, and where they lie."""
