"""Arguments that name variables, either as columns or as terms of a formula."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

from dcpanel.formula.parser import parse_terms
from dcpanel.formula.source import Span
from dcpanel.formula.spec import Column, Term
from dcpanel.panel.terms.evaluate import Evaluator


def column_term(name: Hashable) -> Term:
    """A name from a header is looked up, never parsed."""
    return Term((Column(str(name), Span.of("")),))


def named_terms(given: Any, evaluator: Evaluator) -> tuple[Term, ...]:
    """`given` is a column's name, a sum of terms, or a list of either."""
    terms: list[Term] = []
    for item in given if pd.api.types.is_list_like(given) else [given]:
        if item in evaluator.panel.names:
            terms.append(column_term(item))
        else:
            terms += parse_terms(str(item), evaluator.notes, evaluator.is_spatial)
    return tuple(dict.fromkeys(terms))
