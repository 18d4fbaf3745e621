"""What must hold of a model's data whatever the estimator, and what to tell about them."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from dcpanel.errors import DataError, EstimationError
from dcpanel.formula.spec import Term
from dcpanel.panel.common import is_common
from dcpanel.panel.model_data import ModelData
from dcpanel.support.wording import counted, listing

_MOST_COUNTRIES = 300  # with the aggregates, the World Bank lists 266
_AGGREGATE = re.compile(
    r"World|Arab World|Euro area.*|European Union.*|OECD members|(IDA|IBRD) .*|.*[Ss]mall states"
    r"|.*\((excluding high income|IDA & IBRD.*|HIPC)\)|.*-demographic dividend|Low & middle income"
    r"|Least developed countries.*|Fragile and conflict.*|Central Europe and the Baltics"
)
# These can be a panel's own entities, so they are named only beside one of the above.
_REGION = re.compile(
    r"(High|Low|(Lower |Upper )?[Mm]iddle) income|North America|South Asia|Sub-Saharan Africa"
    r"|.* & (Pacific|Central Asia|Caribbean|North Africa)|Africa (Eastern|Western) and .*"
)
_AGGREGATE_CODE = re.compile(
    "AFE|AFW|ARB|CEB|CSS|EAP|EAR|EAS|ECA|ECS|EMU|EUU|FCS|HIC|HPC|IBD|IBT|IDA|IDB|IDX|LAC|LCN|LDC"
    "|LIC|LMC|LMY|LTE|MEA|MIC|MNA|NAC|OED|OSS|PRE|PSS|PST|SAS|SSA|SSF|SST|TEA|TEC|TLA|TMN|TSA|TSS"
    "|UMC|WLD"
)


def check_model(data: ModelData) -> None:
    name, times = Counter(data.coefficient_names).most_common(1)[0]
    if times > 1:
        raise DataError(f"Two coefficients are named {name}. Rename one.")
    outcome = data.outcome.values
    cells = data.sample.cells
    lowest = outcome.min(axis=1, where=cells, initial=np.inf)
    moves = outcome.max(axis=1, where=cells, initial=-np.inf) > lowest
    if not moves.any() and cells.sum(axis=1).max() > 1:
        raise DataError(
            f"The outcome {data.outcome.name} never changes within an entity, so there is "
            "nothing to explain. Check the column, and the entity and time arguments."
        )
    if data.n_instruments < len(data.typed_order):
        raise EstimationError(
            f"Too few instruments: {data.n_instruments} for "
            f"{counted(len(data.typed_order), 'regressor')} ({listing(data.typed_order)}). "
            "A regressor is exogenous only if it is in market() or instruments(). Add "
            "variables to instruments(), or raise its lags."
        )


def common_regressors(data: ModelData) -> list[Term]:
    """The terms outside `market()` that are the same for all entities in each period."""
    return [column.term for column in data.own if is_common(column.values, data.sample.cells)]


def refuse_partly_common(term: Term, data: ModelData) -> None:
    """A term such as `C(sector):C(year)` holds the years' dummies, but cannot go in `market()`."""
    columns = (column for column in data.own if column.term == term)
    if not all(is_common(column.values, data.sample.cells) for column in columns):
        raise DataError(
            f"Some columns of {term.label} are the same for all entities in each period, so they "
            'cannot be told from latent factors. Remove the term, or use estimator="fe".'
        )


def report_calendar(data: ModelData) -> None:
    if not data.evaluator.uses_calendar:
        return
    calendar = data.panel.grid.calendar
    if gaps := calendar.gap_report():
        data.notes.warn(gaps, "If the step is wrong, set freq.")
    if holidays := calendar.holiday_report():
        data.notes.add(holidays, "freq='B' treats them as gaps.")
    if weekdays := calendar.weekday_report(data.panel.exists, data.panel.grid.entities):
        data.notes.warn(
            weekdays, "Drop those days' rows from the data, or fit the two groups separately."
        )


def report_aggregates(data: ModelData) -> None:
    """The World Bank's files list regions and income groups among the countries."""
    entities = data.panel.grid.entities[data.sample.cells.any(axis=1)]
    if entities.dtype.kind != "O" or len(entities) > _MOST_COUNTRIES:
        return
    sure = [name for name in entities if _AGGREGATE.fullmatch(str(name))]
    if not {"USA", "DEU", "JPN", "CHN", "IND"}.isdisjoint(entities):  # ARB and WLD are coins too
        sure += [name for name in entities if _AGGREGATE_CODE.fullmatch(str(name))]
    regions = [name for name in entities if _REGION.fullmatch(str(name))]
    if sure and len(sure) + len(regions) < len(entities):
        data.notes.warn(
            f"The entities include aggregates beside countries: {listing([*sure, *regions])}. "
            "Their members then count twice.",
            "Leave them out with subset.",
        )
