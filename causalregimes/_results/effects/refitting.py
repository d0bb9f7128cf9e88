"""The methods of the results that fit the model again."""


class Refitting:
    pass
