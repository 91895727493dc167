"""The thresholds with which the readers infer the layout of a table from its contents.

They affect how a file is interpreted. The limits that protect memory are in `limits.py`.
"""

from typing import NamedTuple


class Heuristics(NamedTuple):
    # Splitting text into rows and fields.

    # The delimiter is inferred from at most this many lines, spread evenly through the file.
    delimiter_sample_lines: int = 500
    # At most this many comment rows are kept, for what they may declare about the data. It is also
    # the most rows above the data that are examined to see whether they are titles.
    max_comment_rows: int = 200
    # Whether a column is numeric is judged from this many of its rows.
    numeric_sample_rows: int = 200
    # The number of fields in a tensor's entry is inferred from this many of the last rows, because
    # the first rows may be size lines.
    width_sample_rows: int = 200
    # A title and a header together take at most this many rows.
    max_header_rows: int = 10

    # Warning about a column of an edge list that may not hold nodes or weights.

    # Whole numbers look like years if all of them are in this range, which includes both ends.
    year_range: tuple[int, int] = (1800, 2200)
    # Numbers look like Unix time stamps if all are at least this large. Time stamps are rarely
    # smaller, since this one falls in 1973.
    min_timestamp: int = 10**8
    # Numbers in increasing order also look like time stamps, if there are at least this many.
    # Fewer could be in order by chance.
    min_sorted_rows: int = 10
    # Integers that count up from 0 or 1 look like row numbers if there are at least this many.
    # Fewer could count up by chance.
    min_consecutive_rows: int = 4
    # Whether a column of text holds dates or times is judged from this many of its first rows.
    date_sample_rows: int = 10

    # The evidence for hyperedges.

    # More than this share of the rows with a repeated label counts against them.
    repeating_share: float = 0.05
    # So does a position with this many times fewer labels than the others, or fewer shared labels.
    unlike_factor: int = 4
    # A pattern counts only if random hyperedges would show it with less than this probability.
    significance: float = 0.03
    # Later positions are judged together, because each takes a flag for every label.
    max_positions: int = 64

    # Recognising a matrix.

    # A total may differ from the sum of the entries by this relative tolerance, because published
    # entries are rounded.
    total_rtol: float = 0.005
    # Two names may be misspellings of each other if `difflib` finds them at least this similar.
    misspelling_ratio: float = 0.8
    # The names of the rows and columns have at most this many levels, such as region and sector.
    max_name_levels: int = 3
    # A matrix has at most this many columns of text, which hold the rows' names or notes.
    max_text_columns: int = 12


HEURISTICS = Heuristics()
