"""Hausman's test of two estimators against each other."""

from __future__ import annotations

import numpy as np
from scipy import special

from dcpanel.errors import DcpanelError, warn
from dcpanel.panel.problem import INTERCEPT
from dcpanel.results.estimates import Estimates, context_of
from dcpanel.results.hypothesis import HypothesisTest
from dcpanel.results.stage1 import PanelResults
from dcpanel.wording import listing


def hausman(consistent: Estimates, efficient: Estimates) -> HypothesisTest:
    """Test whether two estimators agree on the slopes that they share.

    `consistent` holds either way, and `efficient` is more precise but holds only under the
    null. So a small `pval` speaks against `efficient`. If that is Pooled Mean Group, the test
    is on its long-run coefficients, against the mean of the other fit's entities' long runs.

    Examples
    --------
    >>> states = dc.datasets.munnell().set_index(["STATE", "YR"])
    >>> own, common = (dc.fit("UNEMP ~ D.log(GSP)", states, estimator=e) for e in ("mg", "pooled"))
    >>> dc.hausman(own, common).null
    'both estimate the same D.log(GSP)'
    """
    if not (isinstance(consistent, Estimates) and isinstance(efficient, Estimates)):
        raise DcpanelError("hausman takes two results: dc.hausman(consistent, efficient).")
    sizes = {fit.nobs for fit in (consistent, efficient) if hasattr(fit, "nobs")}
    if len(sizes) > 1:
        warn(f"The fits use {listing(sorted(sizes))} rows. The test needs one sample; set subset.")
    terms = [term for term in efficient.params.index if term != INTERCEPT]
    if context_of(consistent).long_run_terms:
        raise DcpanelError("Pooled Mean Group is the efficient estimator. Give it second.")
    if long_run := context_of(efficient).long_run_terms:
        assert isinstance(efficient, PanelResults)
        terms, efficient = long_run, efficient.long_run()
        if isinstance(consistent, PanelResults):
            consistent = consistent.long_run(by_entity=bool(context_of(consistent).varying))
    terms = [
        t for t in terms if consistent.std_errors.get(t, 0) > 0 and efficient.std_errors[t] > 0
    ]
    if not terms:
        raise DcpanelError(
            "The fits share no slope with a standard error. Use one formula for both."
        )

    name, null = "Hausman test", f"both estimate the same {listing(terms)}"
    unit = consistent.std_errors[terms].to_numpy()
    gap = (consistent.params - efficient.params)[terms].to_numpy() / unit
    cov = (consistent.cov - efficient.cov).loc[terms, terms].to_numpy() / np.outer(unit, unit)
    values, vectors = np.linalg.eigh(cov)
    usable = values > 1e-8
    if not usable.any():
        return HypothesisTest(
            name, null, reason="The second fit is not the more precise. Swap them."
        )
    if (values < -1e-8).any():
        warn(
            "The second fit is not the more precise in every direction, so the test uses only "
            f"{usable.sum()} of {len(terms)}. Read it with care."
        )
    stat, df = float(np.sum((gap @ vectors[:, usable]) ** 2 / values[usable])), int(usable.sum())
    return HypothesisTest(name, null, stat, df, float(special.chdtrc(df, stat)))
