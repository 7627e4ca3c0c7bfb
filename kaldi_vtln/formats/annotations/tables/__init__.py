"""Tables and manifests: formats with named columns, and a row for each file or turn."""

# By a file's suffix in lower case, or its whole name: the modules here whose `read` is tried, in order.
READERS: dict[str, tuple[str, ...]] = {}
