"""To be written."""


class PiecewiseHeston:
    pass
