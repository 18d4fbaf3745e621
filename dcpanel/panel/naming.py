"""Arguments that name variables, either as columns or as terms of a formula."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd

from dcpanel.formula.parser import parse_terms
from dcpanel.formula.source import Span
from dcpanel.formula.spec import Column, Term


def column_term(name: Hashable) -> Term:
    """A name from a header is looked up, never parsed."""
    return Term((Column(str(name), Span.of("")),))


def named_terms(given: Any, columns: Collection[Hashable]) -> tuple[Term, ...]:
    """`given` is a column's name, a sum of terms, or a list of either."""
    items = given if pd.api.types.is_list_like(given) else [given]
    terms = ([column_term(item)] if item in columns else parse_terms(str(item)) for item in items)
    return tuple(dict.fromkeys(term for each in terms for term in each))
