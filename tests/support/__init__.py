"""Independent prices and random cases, shared by the tests and the sweeps."""
