"""Monte Carlo. It shares the definitions of models and contracts with `price`, and no numerics."""
