"""Sizes past which an input is refused at once. Each is well above real use."""

MAX_COLUMNS = 5_000_000
MAX_TEXT_COLUMNS = 200_000
MAX_LINE_CHARACTERS = 2**24
MAX_ID_CHARACTERS = 1_000
MAX_JOINED_NAME_CHARACTERS = 1_000  # Of JSON's outer.inner; a line's names count as a line.
MAX_BLANK_LINES = 1_100_000  # Beyond four for each line that is not blank. A sheet has fewer.
MAX_BLANK_CHARACTERS = 2**27
MAX_TEXT_LEVELS = 100
MAX_LEVELS = 1_000  # Of a column that is declared categorical.
MAX_PARTS = 100_000
MAX_MATCHED_ROWS = 50_000_000
MAX_ENTRIES = 2**35  # Of a sparse matrix that has to be sorted into rows.
MAX_LONG_SAMPLES = 10_000_000
MAX_WHOLE_BYTES = 2**30  # Of what cannot be streamed.
MAX_HEADER_BYTES = 10**8
MAX_SHEET_BYTES = 2**31
MAX_SHARED_BYTES = 2**26  # Of a workbook's parts other than sheets, which are held whole.
MAX_EXPANSION = 200
