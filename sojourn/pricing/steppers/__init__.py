"""The families of discretisation, each with the means to step values back in time."""
