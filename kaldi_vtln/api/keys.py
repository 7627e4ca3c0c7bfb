"""Names from Python or lhotse as the keys of Kaldi's tables."""

import re
from urllib.parse import quote


def table_key(name: str) -> str:
    """A key cannot hold white space or control characters, so they are written as in a URL."""
    return re.sub(r"[\s\x00-\x1f\x7f]", lambda match: quote(match[0]), name)
