"""The methods of pooled results that fit the model again."""


class PooledRefitting:
    pass
