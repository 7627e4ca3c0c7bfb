"""The one exception that bad input raises."""


class VtlnError(ValueError):
    """Bad input. The message names the thing, the cause and, where there is one, the remedy.

    It names an option as Python does, as `min_warp` or `search=vote`. A command shows that as its flag.
    """
