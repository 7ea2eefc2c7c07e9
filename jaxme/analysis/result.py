"""The outcome of a whole analysis."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import asdict, dataclass
from math import hypot
from typing import Any

from jaxme.inference.result import Result

FORMAT_VERSION = 1
#: A shift of fewer than this many of its statistical errors is flagged.
SIGNIFICANT = 2.0


@dataclass(frozen=True)
class Entry:
    """One line of the budget: the signed shifts of m_t in GeV, and their statistical errors."""

    name: str
    category: str
    up: float
    down: float | None
    up_error: float
    down_error: float | None
    #: If it is profiled: the nuisance's fitted value and error, and its covariance with m_t
    pull: float | None = None
    pull_error: float | None = None
    impact: float | None = None

    @property
    def size(self) -> float:
        """The mean size of its sides, which for opposite signs is half of up less down."""
        return abs(self.up) if self.down is None else (abs(self.up) + abs(self.down)) / 2

    @property
    def significant(self) -> bool:
        sides = (self.up, self.up_error), (self.down or 0, self.down_error or 0)
        return any(abs(shift) > SIGNIFICANT * error for shift, error in sides)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"size": self.size, "significant": self.significant}


def _parameter_line(name: str, found: dict[str, float]) -> str:
    errors = f"+- {found['error']:.2g} (stat) +- {found.get('systematic_error', 0):.2g} (syst)"
    return f"{name:<6} {found['value']:.4g} {errors}"


def in_quadrature(entries: Iterable[Entry]) -> float:
    return hypot(*(entry.size for entry in entries))


@dataclass(frozen=True, repr=False)
class AnalysisResult:
    """What ``analyse`` found. If it is blinded, every mass of the data has the hidden offset.

    Attributes:
        fit: The calibrated ``Result``, with any profiling. Each of its ``parameters`` also has a
            ``systematic_error``.
        systematics: Each with ``name``, ``category``, ``up``, ``down``, ``up_error``,
            ``down_error``, ``size`` and ``significant``; and ``pull``, ``pull_error`` and
            ``impact``, which are None unless it is profiled.
        details: The other keys of result.json, which docs/analysis.md lists.

    ``print`` shows the result and its budget.

    >>> result = jaxme.AnalysisResult(jaxme.fit("weights.parquet"), (), False, (), {})
    >>> result.mt_total_error == result.mt_error
    True
    """

    fit: Result
    systematics: tuple[Entry, ...]
    blinded: bool
    warnings: tuple[str, ...]
    details: dict[str, Any]

    @property
    def mt(self) -> float:
        return self.fit.mt

    @property
    def mt_error(self) -> float:
        """Statistical, with the jet energy scale free."""
        return self.fit.mt_error

    @property
    def mt_systematic_error(self) -> float:
        """The entries' sizes in quadrature, with the calibration's."""
        return in_quadrature(self.systematics)

    @property
    def mt_total_error(self) -> float:
        return hypot(self.mt_error, self.mt_systematic_error)

    @property
    def categories(self) -> dict[str, float]:
        """The systematic error by category, in the order that they first appear."""
        names = dict.fromkeys(entry.category for entry in self.systematics)
        return {n: in_quadrature(e for e in self.systematics if e.category == n) for n in names}

    def as_dict(self) -> dict[str, Any]:
        """What result.json holds."""
        return {
            "format_version": FORMAT_VERSION,
            **self.fit.as_dict(),
            "mt_systematic_error": self.mt_systematic_error,
            "mt_total_error": self.mt_total_error,
            "blinded": self.blinded,
            "systematics": [entry.as_dict() for entry in self.systematics],
            "categories": self.categories,
            "warnings": list(self.warnings),
            **deepcopy(self.details),
        }

    def _headline(self) -> str:
        errors = f"+- {self.mt_error:.2f} (stat) +- {self.mt_systematic_error:.2f} (syst)"
        return f"{self.mt:.2f} {errors} GeV" + ", BLINDED" * self.blinded

    def _sizes_before(self) -> dict[str, float]:
        """Of the entries without profiling, if there is any."""
        entries = (self.details.get("unprofiled") or {}).get("systematics", ())
        return {entry["name"]: entry["size"] for entry in entries}

    def _outlook(self) -> list[str]:
        """What would change the total error."""
        if "outlook" not in self.details:
            return []
        by_factor = {row["factor"]: row for row in self.details["outlook"]}
        totals = {
            "with four times the data": by_factor[4]["mt_total_error"],
            "with unlimited simulation": by_factor[1]["with_unlimited_simulation"],
            "with everything profiled": self.details["all_profiled"]["mt_total_error"],
        }
        if self.details["unprofiled"]:
            totals["with nothing profiled"] = self.details["unprofiled"]["mt_total_error"]
        lines = (f"  {total:.2f} GeV {case}" for case, total in totals.items())
        return ["", "the total would be", *lines]

    def __repr__(self) -> str:
        return f"<AnalysisResult: mt = {self._headline()}, {len(self.warnings)} warning(s)>"

    def __str__(self) -> str:
        width = max((len(entry.name) for entry in self.systematics), default=0)
        before = self._sizes_before()
        head = f"{'':<{width}} {'up [GeV]':>17} {'down [GeV]':>17} {'size':>7}"
        lines = [head + " unprofiled" * bool(before)]
        for each in self.systematics:
            up = f"{each.up:+.3f} +- {each.up_error:.3f}"
            down = "" if each.down is None else f"{each.down:+.3f} +- {each.down_error:.3f}"
            note = f" {before[each.name]:>10.3f}" if before else ""
            note += "" if each.significant else "  not significant"
            if each.pull is not None:
                note += f"  pull {each.pull:+.2f} +- {each.pull_error:.2f}"
            lines.append(f"{each.name:<{width}} {up:>17} {down:>17} {each.size:>7.3f}{note}")
        return "\n".join(
            [
                *lines,
                "",
                f"m_t    {self._headline()}",
                f"total  {self.mt_total_error:.2f} GeV",
                f"k_JES  {self.fit.kjes:.4f} +- {self.fit.kjes_error:.4f} (stat)",
                *(_parameter_line(*each) for each in self.fit.parameters.items()),
                f"events {self.fit.events_used}",
                *self._outlook(),
            ]
        )
