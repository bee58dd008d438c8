"""What a header says about its column, and which row is the header."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from lifetest.data.reading.options import Options, listing, use
from lifetest.data.reading.table import fold


def _words(names: str) -> frozenset[str]:
    return frozenset(name.strip() for name in names.split(","))


LONG_UNITS = _words(
    "seconds, secs, minutes, mins, hours, hrs, days, weeks, months, years, yrs, cycles, "
    "kilocycles, kcycles, revolutions, revs, miles, km, kilometres, kilometers"
)
UNITS = LONG_UNITS | _words(
    "ms, s, sec, second, min, minute, h, hr, hour, d, day, wk, week, mo, month, y, yr, year, "
    "cycle, rev, mi"
)
# Headers that count failures when there are removals beside them.
FAILURE_COUNTS = _words(
    "failures, deaths, events, n failed, n failures, number failed, number of failures"
)
# Data sets disagree on whether a 1 under these marks a failure or a censored time.
EITHER_SENSE = _words(
    "cens, censor, censoring, censor code, censoring indicator, censor indicator, "
    "censoring status, censor status, cnsr"
)
# These may count units, but as often number the rows or count those at risk.
PERHAPS_COUNTS = _words("n, number, num, units, weights")

SYNONYMS = {
    "time": LONG_UNITS
    | _words(
        "time, times, duration, durations, lifetime, lifetimes, life, life time, failure time, "
        "failure times, time to failure, time of failure, ttf, survival time, event time, "
        "time to event, test time, time on test, run time, runtime, operating time, "
        "elapsed time, follow up time, futime, mileage, age at failure, exit time"
    ),
    "lower": _words("lower, lower bound, lower time, time lower, interval start, last inspected"),
    "upper": _words("upper, upper bound, upper time, time upper, interval end"),
    "failed": FAILURE_COUNTS
    | EITHER_SENSE
    | _words(
        "failed, fail, failure, is failed, event, status, event observed, event indicator, "
        "failure indicator, failure status, event status, dead, died, death, f s, f or s"
    ),
    "censored": _words(
        "censored, is censored, right censored, suspended, suspension, survived, alive"
    ),
    "removed": _words(
        "removed, removal, removals, r, ri, r i, withdrawn, withdrawals, suspensions, n removed, "
        "number removed, units removed, removed units, censoring scheme"
    ),
    "count": _words("count, counts, qty, quantity, freq, frequency, number of units, n units"),
    "cause": _words(
        "cause, causes, mode, failure mode, failure cause, cause of failure, mode of failure, "
        "cause of death, failure type, failure mechanism"
    ),
    "group": _words("group, groups, grp, population, test group, treatment group"),
    "entry": _words("entry, entry time, entry age, age at entry, left truncation, truncation time"),
}
# These often mean something else, so they count only where the role has no better column.
FALLBACKS = {
    "time": _words("t, age, hour, day, week, month, cycle"),
    "lower": _words("left"),
    "upper": _words("right"),
    "failed": _words("state, outcome, result, observed, delta"),
}
_TIMED = ("time", "lower", "upper")
_ROLE = {name: role for known in (SYNONYMS, FALLBACKS) for role in known for name in known[role]}


@dataclass(frozen=True)
class Header:
    name: str  # in lower case, without punctuation or a unit
    role: str | None
    unit: str | None  # or any other remark in brackets

    @property
    def fallback(self) -> bool:
        return self.name in FALLBACKS.get(self.role or "", ())

    @property
    def mentions_time(self) -> bool:
        words = {*self.name.split(), fold(self.unit or "")}
        return bool(words & {"time", "duration", "life", "h", *LONG_UNITS})


def plain(header: str) -> str:
    """Both "FailureTime" and " Failure_time: " give "failure time"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", header)
    return " ".join(re.findall(r"[^\W_]+", fold(spaced)))


@functools.lru_cache(maxsize=4096)
def _parse(header: str) -> Header:
    unit = None
    if bracket := re.fullmatch(r"(.+?)[(\[（]([^()\[\]]*)[)\]）][\s:*]*", header, re.DOTALL):
        header, unit = bracket[1], bracket[2].strip().removeprefix("in ") or None
    name = plain(header)
    if name not in _ROLE and name.replace(" ", "") in _ROLE:
        name = name.replace(" ", "")
    if name in _ROLE:
        if unit and _ROLE[name] == "time" and re.fullmatch(r"(°|deg\w*)? ?[CFK]|[℃℉]", unit):
            return Header(name, None, unit)  # T is a temperature
        measured = unit and plain(unit) not in _ROLE and plain(unit) not in PERHAPS_COUNTS
        if measured and name in ("r", "freq", "frequency"):
            return Header(name, None, unit)  # as in "R (ohm)" and "Frequency (Hz)"
        return Header(name, _ROLE[name], unit or (name if name in UNITS else None))
    stem, _, last = name.rpartition(" ")
    stem = stem.removesuffix(" in")
    if last in UNITS and _ROLE.get(stem) in ("time", "lower", "upper", "entry"):
        return Header(stem, _ROLE[stem], unit or last)
    first, _, rest = name.partition(" ")
    if first in LONG_UNITS and rest in ("to failure", "at failure", "on test", "in service", "run"):
        return Header(name, "time", unit or first)
    if last in LONG_UNITS and stem in (
        "operating",
        "test",
        "run",
        "service",
        "failure",
        "survival",
    ):
        return Header(name, "time", unit or last)
    return Header(name, None, unit)


def parse(header: str) -> Header:
    return _parse(header[:200])


def numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[+>-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?\+?", cell))


def unit_of(cell: str) -> str | None:
    """The unit, if that is all the cell holds."""
    inner = cell.strip("()[] ")
    bracketed = cell.startswith(("(", "[")) and any(c.isalpha() for c in inner)
    return inner if fold(inner) in UNITS or bracketed else None


def find(rows: Sequence[Sequence[str]], options: Options) -> tuple[int, int] | None:
    """The header's position among the first rows, and how many roles it names.

    A title may mention time too, so the best row before the first number under it wins.
    """
    # The times go last, so that they win where a header is given two roles.
    given = sorted(options.columns.items(), key=lambda item: item[0] in _TIMED)
    stated = {fold(header): role for role, header in given if header}
    best, best_score, timed = None, (0, 0), list[int]()
    for position, row in enumerate(rows):
        under = [row[column] for column in timed if column < len(row)]
        if any(map(numeric, under)):
            break
        roles = [stated.get(fold(cell)) or parse(cell).role for cell in row]
        found = [column for column, role in enumerate(roles) if role in _TIMED]
        score = (len(set(roles) - {None}), sum(map(bool, row)))
        is_units = best == position - 1 and score == best_score and any(map(unit_of, under))
        if found and score >= best_score and not is_units:
            best, best_score, timed = position, score, found
    return None if best is None else (best, best_score[0])


def no_such_column(header: str, headers: Sequence[str]) -> str:
    return f"there is no column {header!r}. The columns are {listing(filter(None, headers))}."


def no_time_column(headers: Sequence[str], options: Options) -> str:
    named = [header for header in headers if header]
    if named and sum(map(numeric, named)) * 2 >= len(named):
        return (
            f"there is no header: the table starts with {listing(named)}. Add a first row that "
            "names the columns, such as time and failed."
        )
    if stated := options.columns.get("time") or options.columns.get("lower"):
        return no_such_column(stated, named)
    return (
        f"no column is recognised as the time. The columns are {listing(named) or 'unnamed'}. "
        f"Name one 'time', or pass {use(time='HEADER')}."
    )


def likeliest(rows: Sequence[Sequence[str]]) -> int:
    """The row to show as the header when none names a time."""
    return max(range(len(rows)), key=lambda position: sum(map(bool, rows[position])))
