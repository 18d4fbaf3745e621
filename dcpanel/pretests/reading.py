"""Variables outside a model, read from the data as `fit` would read them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import DataError, DcpanelError, warn
from dcpanel.formula.spec import Shifted, Span, Variable
from dcpanel.formula.variables import read_expression
from dcpanel.panel.spatial import read_spatial_weights
from dcpanel.panel.subset import DUPLICATES_SET_ASIDE, place_subset, without_aggregates
from dcpanel.panel.terms.evaluate import Evaluator, column_term
from dcpanel.panel.terms.values import Numbers
from dcpanel.support.arrays import FloatArray
from dcpanel.support.findings import Notes
from dcpanel.support.validation import check_flag

TRENDS = {"none": 0, "drift": 1, "trend": 2}  # the number of deterministic terms


class Variables:
    """Evaluates single variables on a panel. `chosen` marks the cells that `subset` keeps."""

    def __init__(
        self,
        frame: pd.DataFrame,
        entity: Hashable | None,
        time: Hashable | None,
        freq: Any,
        subset: Any,
        spatial_weights: Any,
        scope: Mapping[str, Any],
        aggregates: bool,
    ) -> None:
        self.notes = Notes()
        panel, rows = place_subset(frame, entity, time, freq, subset, self.notes)
        if rows is not None and not rows.any():
            raise DataError("subset keeps no row. Loosen its condition.")
        check_flag("aggregates", aggregates)
        if not aggregates:
            rows = without_aggregates(panel, rows, found := Notes())
            self.notes.extend(found)  # as a warning, since a test prints no notes
        self._has_set_rows_aside = len(panel.frame) < len(frame)
        self.grid = panel.grid
        self.chosen = panel.exists if rows is None else panel.spread(rows, False)
        weights = None
        if spatial_weights is not None:
            weights = read_spatial_weights(spatial_weights, panel, self.notes)
        self.evaluator = Evaluator(panel, self.notes, scope, weights=weights)

    def read(self, given: Any) -> Variable:
        """`given` is a column's name, or an expression such as `D.log(y)` or `ret - RF`."""
        items = list(given) if isinstance(given, list) else [given]
        if len(items) == 1 and items[0] in self.evaluator.panel.names:
            return column_term(items[0]).variables[0]
        spatial = self.evaluator.is_spatial
        found = [v for item in items for v in read_expression(Span.of(str(item), spatial))]
        if len(found) != 1:
            raise DataError(f"{given!r} is not one numeric variable. Give one at a time.")
        return found[0]

    def values(self, variable: Variable) -> FloatArray:
        """On the whole grid, also outside `chosen`."""
        values = self.evaluator.usable(variable)
        if not isinstance(values, Numbers) or None not in values.columns:
            raise DataError(f"{variable.label!r} is not one numeric variable. Give one at a time.")
        return values.columns[None]

    def sizes(self, variable: Variable) -> FloatArray:
        """Each entity's largest absolute value (N,) before differencing, to judge rounding by."""
        if isinstance(variable, Shifted) and variable.label not in self.evaluator.learned.columns:
            variable = variable.operand
        return np.fmax.reduce(np.abs(self.values(variable)), axis=1, initial=0.0)

    def report_gaps(self) -> None:
        if not self.evaluator.uses_calendar:
            return
        if gaps := self.grid.calendar.gap_report():
            self.notes.warn(gaps, "If the step is wrong, set freq.")

    def warn_of_duplicates(self) -> None:
        """Warn if `subset` chose among duplicates. This is for results that cannot show notes."""
        if self._has_set_rows_aside:
            warn(DUPLICATES_SET_ASIDE)


def refuse_model_options(
    function: str,
    options: Mapping[str, Any],
    taken: str = "entity, time, freq, subset and spatial_weights",
) -> None:
    if options:
        name = next(iter(options))
        raise DcpanelError(
            f"{function} has no option {name!r}. Of the arguments of fit, it takes those that "
            f"describe the data: {taken}."
        )
