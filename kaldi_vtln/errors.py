"""The one exception that bad input raises."""


class VtlnError(ValueError):
    """The input is bad. The message names the thing, the cause and, where there is one, the remedy.

    A message spells an option as Python does, such as `min_warp` or `search=vote`. The command line shows
    that as the option's flag.
    """
