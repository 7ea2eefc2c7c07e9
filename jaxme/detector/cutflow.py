"""The record of where the events went."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxme.detector.raw import RawEvents
from jaxme.detector.repeats import event_ids, event_label

LISTED_IN_WARNINGS = 10
LISTED_IN_ALL = 1000
#: What an experiment requires of whole events, before the selection and in this order
REQUIREMENTS = CERTIFIED, TRIGGER, FLAGS = "certified block", "trigger", "event flags"


@dataclass(repr=False)
class CutFlow:
    """Unweighted counts after each cut. ``str`` gives the table.

    ``invalid`` lists the first 1,000 invalid events, each with its source, id and reason, and its
    run and luminosity block where the source has them. ``rejected`` counts those that were lost
    before the cuts, by the requirement that they failed.
    """

    remaining: dict[str, int]
    read: int = 0
    lepton_jets: int = 0
    invalid: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    rejected: dict[str, int] = field(default_factory=dict)

    @property
    def selected(self) -> int:
        return list(self.remaining.values())[-1]

    @property
    def invalid_count(self) -> int:
        return self.read - sum(self.rejected.values()) - next(iter(self.remaining.values()))

    @property
    def steps(self) -> dict[str, int]:
        """``remaining``, after any requirement that lost events."""
        left, found = self.read, {}
        for name in filter(self.rejected.get, REQUIREMENTS):
            found[name] = left = left - self.rejected[name]
        return found | self.remaining

    @property
    def warnings(self) -> list[str]:
        """What the readers assumed, and the first invalid events."""
        listed = [
            f"{entry['source']}: {event_label(entry)} was left out: {entry['reason']}"
            for entry in self.invalid[:LISTED_IN_WARNINGS]
        ]
        if more := self.invalid_count - len(listed):
            listed.append(f"{more} more invalid events were left out")
        return self.notes + listed

    def add(self, source: str, raw: RawEvents, passed: np.ndarray, defect: np.ndarray) -> None:
        """Count the first events of ``raw``, given the cuts each passed and any defect it has."""
        self.read += len(passed)
        for step, name in enumerate(self.remaining):
            self.remaining[name] += int((passed > step).sum())
        failed = np.full(len(passed), "") if raw.failed is None else raw.failed[: len(passed)]
        for name in filter(None, np.unique(failed).tolist()):
            self.rejected[name] = self.rejected.get(name, 0) + int((failed == name).sum())
        rows = np.flatnonzero((passed == 0) & (failed == ""))[: LISTED_IN_ALL - len(self.invalid)]
        self.invalid += [
            {"source": source, **event_ids(vars(raw), row), "reason": defect[row]} for row in rows
        ]

    def note(self, message: str) -> None:
        """Add a warning, once."""
        if message not in self.notes:
            self.notes.append(message)

    def as_dict(self) -> dict[str, Any]:
        """Everything, in types that JSON can hold."""
        return {
            "events_read": self.read,
            "events_selected": self.selected,
            "cuts": [{"cut": name, "remaining": count} for name, count in self.steps.items()],
            "lepton_jets_removed": self.lepton_jets,
            "events_invalid": self.invalid_count,
            "invalid": list(self.invalid),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return f"<CutFlow: {self.selected} of {self.read} events, {len(self.warnings)} warning(s)>"

    def __str__(self) -> str:
        width = max(map(len, self.remaining))
        lines = [f"{'cut':<{width}} {'events':>10} {'lost':>10}"]
        lines.append(f"{'read':<{width}} {self.read:>10}")
        before = self.read
        for name, count in self.steps.items():
            lines.append(f"{name:<{width}} {count:>10} {before - count:>10}")
            before = count
        if self.lepton_jets:
            lines.append(f"jets removed as being the lepton: {self.lepton_jets}")
        return "\n".join(lines)
