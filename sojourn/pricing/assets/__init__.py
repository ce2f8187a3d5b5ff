"""Claims on two or three assets, on a product of axes."""
