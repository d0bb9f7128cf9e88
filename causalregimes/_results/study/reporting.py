"""The method of the results that writes a report."""


class Reporting:
    pass
