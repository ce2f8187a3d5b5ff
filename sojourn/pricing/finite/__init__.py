"""Claims on a finite chain, and on the lattice of a short rate."""
