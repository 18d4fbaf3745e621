"""The checks of Stage 2 that need Stage 1. docs/inference.md says how the limits were set."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dcpanel.arrays import FloatArray
from dcpanel.engine.diagnostics import cd_statistic
from dcpanel.findings import Finding
from dcpanel.results.checks import Check, shared_errors_check
from dcpanel.results.exposures import Exposures

_ABSORBED = 0.25
_SLIGHT = 0.1  # chance alone absorbs about one period's share per market term
_BIAS = 0.8  # in standard errors


def absorption(
    absorbed: pd.Series, exposures: Exposures, is_net: bool, has_market: bool
) -> Iterator[Check]:
    """`absorbed` is the share of each candidate that the market terms take."""
    if not has_market:
        return

    def row(ratio: float, fact: str, term: str | None = None) -> Check:
        if is_net:
            return Check("absorption", 0, Finding(f"{fact} That is allowed for.", term=term))
        finding = Finding(fact, "Set net_of_market=True in economy_wide().", term)
        return Check("absorption", ratio, finding, in_preset=True)

    params, cov = exposures.mean()
    for k, proxy in enumerate(exposures.terms[:-1]):
        share = absorbed[proxy]
        with np.errstate(divide="ignore", invalid="ignore"):
            bias = share / (1 - share) * abs(params[k]) / np.sqrt(cov[k, k])
        ratio = np.fmax(share / _ABSORBED, min(share / _SLIGHT, bias / _BIAS))
        fact = f"The market terms absorb {share:.0%} of any exposure to {proxy}."
        yield row(ratio, fact, proxy)
    if len(absorbed) >= len(exposures.terms):
        fact = f"The market terms absorb {absorbed.median():.0%} of the median candidate."
        yield row(absorbed.median() / _ABSORBED, fact)


def shared_errors(exposures: Exposures, two_way: Exposures, resids: FloatArray) -> Iterator[Check]:
    """`resids` (N, periods) are what the selected proxies leave."""
    if exposures.two_way:
        yield Check("shared errors", 0, Finding("Two-way errors allow for them."))
    elif len(exposures.terms) > 1:
        plain, wider = (
            pd.Series(np.sqrt(np.diag(each.mean()[1])), each.terms)[:-1]
            for each in (exposures, two_way)
        )
        yield shared_errors_check(plain, wider, cd_statistic(resids), two_way.frequencies)
