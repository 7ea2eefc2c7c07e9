"""Finding the columns that a name or pattern stands for."""

import re
from collections.abc import Callable
from difflib import get_close_matches

from jaxme.errors import InputError
from jaxme.io.events.tables import Table, plain_name, run_together
from jaxme.io.limits import MAX_OBJECTS
from jaxme.settings.input import AND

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
        """The exact name wins. Otherwise case and spacing are ignored, and one column must fit.

        Names joined by ``AND`` are numbered from 1.
        """
        if AND in name:
            each = [self.find(part).get(UNNUMBERED) for part in name.split(AND)]
            return {n: column for n, column in enumerate(each, 1) if column} if all(each) else {}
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

    def is_misspelt(self, choice: str) -> bool:
        """Whether the source has a column of nearly this name."""
        name = plain_name(choice.split("|")[0].replace("{n}", "1").split(AND)[0])
        return bool(get_close_matches(name, [plain for plain, _ in self._plain], 1, 0.88))

    def missing(self, quantity: str, choice: str) -> InputError:
        """The refusal of a source that lacks a quantity."""
        listed = choice.split("|")[0].replace("{n}", "1").split(AND)
        name = next((each for each in listed if not self.find(each)), listed[0])
        return InputError(
            f"{self.table.source} has no column {name}. Add it, or name the column to use with "
            f"input.columns.{quantity}. {self.near(name)}"
        )

    def near(self, name: str) -> str:
        """A sentence with the columns that may have been meant."""
        names = self.table.names
        near = get_close_matches(name, names, n=4, cutoff=0.5) or names[:8]
        return f"Its columns include: {', '.join(near)[:300] or 'none'}."
