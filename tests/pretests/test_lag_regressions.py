"""The information criteria that choose the number of lags."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tools import eval_measures

from dcpanel.pretests.granger import Regression


@pytest.mark.parametrize(
    ("name", "measure"), [("aic", eval_measures.aicc), ("bic", eval_measures.bic)]
)
def test_a_criterion_changes_with_the_terms_as_statsmodels_does(name, measure):
    series = np.random.default_rng(0).normal(size=(3, 5, 20))
    y, x, rows = series[:, :1], series[:, 1:], np.arange(20) >= np.c_[[0, 2, 7]]

    def by_entity(terms):
        fits = (sm.OLS(y[i, 0, own], x[i, :terms][:, own].T).fit() for i, own in enumerate(rows))
        return sum(measure(fit.llf, fit.nobs, terms) for fit in fits)

    few, many = (Regression(y, x[:, :terms], rows).criterion(name) for terms in (1, 4))
    assert many - few == pytest.approx(by_entity(4) - by_entity(1))
