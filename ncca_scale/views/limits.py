"""Sizes past which an input is refused at once. Each is well above real use."""

MAX_COLUMNS = 5_000_000
MAX_TEXT_COLUMNS = 200_000
MAX_LINE_CHARACTERS = 2**24
MAX_ID_CHARACTERS = 1_000
