"""Do the checks give the same verdicts with their first look at a sample as without it?

python benchmarks/sampled_verdicts.py [draws] [part of a design's name]
"""

import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from speed import FORMULA, make_panel, staggered_panel, survey
from stress_designs import (
    Draw,
    dynamic_cce,
    instrumented,
    predictive,
    sectors,
    unequal_slopes,
    uneven_strength,
)

import dcpanel as dc
from dcpanel.checks import limits

N = 2000


def as_timed(make, formula, rng, **options):
    """A design of benchmarks/speed.py."""
    data = make(seed=rng.integers(2**32)).rename(columns={"asset": "id", "week": "t"})
    return Draw(formula, data, {}, options)


def staggered(design, rng):
    """Each entity is seen for half of the periods, from a random start."""
    draw = design(rng)
    data, life = draw.data, draw.data.t.nunique() // 2
    entry = rng.integers(life + 1, size=data.id.nunique())[data.id]
    return Draw(draw.formula, data[data.t.between(entry, entry + life)], {}, draw.options)


base = partial(instrumented, n=N, lags=1)
DESIGNS = {
    "2,000 x 500": partial(as_timed, partial(make_panel, N, 500), FORMULA),
    "the same, staggered": partial(as_timed, partial(staggered_panel, N, 500), FORMULA),
    "the survey": partial(as_timed, partial(survey, 50_000), "r ~ a + b + c", estimator="fe"),
    "the base design": base,
    "the base design, staggered": partial(staggered, base),
    "a weak second factor": partial(base, last=0.3),
    "a faint second factor": partial(base, last=0.1),
    "a weak second factor, staggered": partial(staggered, partial(base, last=0.3)),
    "seven factors": partial(base, factors=7),
    "sectors of 5": partial(sectors, n=N),
    "sectors of 2": partial(sectors, n=N, size=2),
    "no first stage in 2%": partial(uneven_strength, n=N, without=0.02),
    "weak sectors of 3, not named": partial(
        sectors, n=N, size=3, weight=0.5, in_error=0.5, named=False
    ),
    "dynamic CCE": partial(dynamic_cce, n=N, t=60, jackknife=False),
    "a predictor with a little feedback": partial(predictive, n=N, correlation=-0.05),
    "a predictor with feedback, FE": partial(predictive, n=N, correlation=-0.3, estimator="fe"),
    "slopes that rise a little with the variance": partial(unequal_slopes, n=N, link=0.2),
}


def compare(design, seed):
    warnings.simplefilter("ignore", dc.DcpanelWarning)
    draw = design(np.random.default_rng(seed))
    first = draw.fit().check().tidy().set_index("check")
    with mock.patch.object(limits, "SAMPLE", 10**9):
        full = draw.fit().check().tidy().set_index("check").loc[first.index]
    return {
        "same verdicts": (first.status == full.status).all(),
        "a failure missed": (first.passed & ~full.passed).any(),
        "same remedies": first["update"].tolist() == full["update"].tolist(),
        "rows from the sample": first.finding.str.contains("random sample").sum(),
    }


if __name__ == "__main__":
    draws, wanted = int(sys.argv[1]) if sys.argv[1:] else 50, " ".join(sys.argv[2:])
    rows = {
        name: pd.DataFrame(Parallel(-1)(delayed(compare)(design, s) for s in range(draws))).mean()
        for name, design in DESIGNS.items()
        if wanted in name
    }
    print(pd.DataFrame(rows).T.to_markdown(tablefmt="github", floatfmt=".2f"))
