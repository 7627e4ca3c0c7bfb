"""The one exception that bad input raises."""


class VtlnError(ValueError):
    """Bad input. The message names the thing, the cause and, where there is one, the remedy."""
