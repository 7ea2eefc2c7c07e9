"""Finding the columns that a name or pattern stands for."""

import re
from collections.abc import Callable
from difflib import get_close_matches

from jaxme.errors import InputError
from jaxme.io.events.tables import Table, plain_name, run_together
from jaxme.io.limits import MAX_OBJECTS

#: Columns by their object's number, or ``UNNUMBERED`` for a single one.
Found = dict[int, str]
UNNUMBERED = -1


class Lookup:
    """A source's columns under every spelling that may name them."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._plain = [(plain_name(table.short_name(name)), name) for name in table.names]
        self._plain += [(plain_name(n), n) for n in table.names if table.short_name(n) != n]

    def find(self, name: str) -> Found:
        """The exact name wins. Otherwise case and spacing are ignored, and one column must fit."""
        for exact in (
            [column for column in self.table.names if column == name],
            [column for column in self.table.names if self.table.short_name(column) == name],
        ):
            if len(exact) == 1:
                return {UNNUMBERED: exact[0]}
        return self._fitting(name, lambda plain: plain) or self._fitting(name, run_together)

    def _fitting(self, name: str, spell_fn: Callable[[str], str]) -> Found:
        wanted = re.escape(spell_fn(plain_name(name)))
        pattern = re.compile(wanted.replace(r"\{n\}", r"(\d{1,30})"))
        fits: dict[int, list[str]] = {}
        for spelling, column in self._plain:
            if match := pattern.fullmatch(spell_fn(spelling)):
                fits.setdefault(int(match[1]) if match.groups() else UNNUMBERED, []).append(column)
        for number, columns in fits.items():
            self._check(name, number, columns)
        return {number: columns[0] for number, columns in fits.items()}

    def first(self, choice: str) -> Found:
        """The columns of the first of several names, separated by "|", that the source has."""
        return next(filter(None, map(self.find, choice.split("|"))), {})

    def _check(self, name: str, number: int, columns: list[str]) -> None:
        source = self.table.source
        if len(columns) > 1 and self.table.nested:
            listed = ", ".join(columns[:6]) + (", ..." if len(columns) > 6 else "")
            raise InputError(
                f"{source}: the name {name} is ambiguous, as {len(columns)} branches have it. "
                f"Give the full path of one: {listed}"
            )
        if len(columns) > 1:
            raise InputError(f"{source}: column {columns[1]} appears twice. Remove one.")
        if number > MAX_OBJECTS:
            raise InputError(
                f"{source}: column {columns[0]} is above the limit of {MAX_OBJECTS} objects"
            )

    def missing(self, quantity: str, choice: str) -> InputError:
        """The refusal of a source that lacks a quantity."""
        name = choice.split("|")[0].replace("{n}", "1")
        names = self.table.names
        near = get_close_matches(name, names, n=4, cutoff=0.5) or names[:8]
        return InputError(
            f"{self.table.source} has no column {name}. Add it, or name the column to use with "
            f"input.columns.{quantity}. Its columns include: {', '.join(near)[:300] or 'none'}."
        )
