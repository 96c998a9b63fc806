"""Keeping the secrets that a URL may hold out of messages."""

import re

USER_INFO = re.compile(r"(?<=://)(?:[^/\s]*:\S*|[^/\s]+)@")  # A secret key may hold a slash.
_QUERY = re.compile(r"(://[^\s?]+)\?[^\s'\"]+")


def redact(text: str) -> str:
    """Hide the passwords and signed queries of any URLs in ``text``."""
    return _QUERY.sub(r"\1?***", USER_INFO.sub("***@", text))
