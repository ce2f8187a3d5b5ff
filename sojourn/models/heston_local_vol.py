"""To be written."""


class HestonLocalVol:
    pass
