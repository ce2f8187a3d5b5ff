"""To be written."""


class HullWhite:
    pass
