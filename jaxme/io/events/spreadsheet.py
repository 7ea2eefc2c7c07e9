"""Users' text in a CSV file, kept from being run as a formula by a spreadsheet.

A text that starts as a formula does gets an apostrophe in front, which reading takes off again.
So does one with apostrophes already there, or it would lose one of its own.
"""

import re

import pyarrow as pa

_FORMULA = re.compile(r"'*(\s*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r\n])")


def protect(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def unprotect(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def protect_table(table: pa.Table) -> pa.Table:
    """The table with ``protect`` applied to every text."""
    for index, column in enumerate(table.columns):
        if pa.types.is_string(column.type):
            texts = [text and protect(text) for text in column.to_pylist()]
            table = table.set_column(index, table.field(index), pa.array(texts, pa.string()))
    return table
