"""A process on spectral elements in the log price, with a row of values for each layer.

Each level raises the degree by one, and adds a ring of smaller elements at each barrier, so the
error falls geometrically even where a barrier meets a variance of zero. Time advances in rational
steps whose number grows with the degree. The generator is no true chain's.
"""
