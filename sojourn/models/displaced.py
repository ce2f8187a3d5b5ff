"""To be written."""


class Bachelier:
    pass


class Displaced:
    pass
