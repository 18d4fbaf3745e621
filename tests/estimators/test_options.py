"""An option that does not apply is refused with the reason."""

import pytest
from helpers import ECM, IV, fit

import dcpanel as dc


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"estimator": "pmg"}, "error-correction"),
        (ECM, {"estimator": "pmg", "vcov": "two_way"}, "independent entities"),
        ("y ~ x | instruments(z)", {"estimator": "amg"}, "is least squares"),
        ("y ~ x", {"estimator": "amg", "time_effects": True}, "takes their place"),
        ("y ~ x", {"estimator": "ccep", "jackknife": True}, "does not apply"),
        ("y ~ x | instruments(z)", {"jackknife": True}, "is for least squares"),
        ("y ~ x", {"iv": "fuller"}, "needs instruments"),
        ("y ~ x", {"cce_averages": "x"}, 'estimator="cce"'),
        ("y ~ x", {"cce_lag": 1}, "Did you mean 'cce_lags'"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_reason(panel, formula, options, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit(formula, panel, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_effects": True}, "absorbs the market terms m"),
        ({"estimator": "MG"}, "Choose from"),
        ({"vcov": "sandwich"}, "Choose from"),
        ({"unidentified": None}, "Choose from"),
        ({"first_stage": True}, 'estimator="pooled"'),
        ({"cce_lags": 1}, 'estimator="cce"'),
        ({"estimator": "cce", "cce_lags": 10**12}, "at most"),
        ({"estimator": "pooled", "iv": "fuller"}, "does not apply"),
        ({"estimator": "pooled", "error_factors": 10**12}, "at most"),
    ],
)
def test_options_that_do_not_fit(panel, options, message):
    with pytest.raises(dc.DcpanelError, match=message):
        fit(IV, panel, **options)
