"""Lifetime families. Importing a family's file adds it to the built-in ones."""

import re
from typing import Any

from lifetest._arguments import choice
from lifetest.errors import DataError
from lifetest.families import (  # noqa: F401
    burr,
    ceg,
    chen,
    exponential,
    generalized_exponential,
    gompertz,
    lindley,
    log_logistic,
    log_normal,
    lomax,
    marshall_olkin,
    power_lindley,
    weibull,
)
from lifetest.families.checker import check_family
from lifetest.families.family import BUILT_IN, Family


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower()).replace("ised", "ized")


_SPELLINGS = {_plain(name): family for name, family in BUILT_IN.items()}


def find_family(given: Any) -> Family:
    """The family with this name, or the user's own family once it has passed the checker."""
    if isinstance(given, Family):
        if problems := check_family(given):
            raise DataError(f"The family {given.name!r} cannot be used. {' '.join(problems)}")
        return given
    if isinstance(given, str):
        known = BUILT_IN.get(given) or _SPELLINGS.get(_plain(given))
        return known or BUILT_IN[choice(given, sorted(BUILT_IN), "family")]
    if isinstance(getattr(given, "family", None), Family):
        return find_family(given.family)
    raise DataError(f"A family is a name, such as 'weibull', or an lt.Family, not {given!r}.")
