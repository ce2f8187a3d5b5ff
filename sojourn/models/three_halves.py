"""To be written."""


class ThreeHalves:
    pass
