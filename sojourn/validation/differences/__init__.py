"""Finite differences. They share models and contracts with `price`, and no numerics."""
