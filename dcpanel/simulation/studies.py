"""The Monte Carlo studies: their grids, and what one draw measures."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.fitted import FitResults
from dcpanel.model import fit
from dcpanel.simulation.designs import (
    STAGE1_FORMULA,
    STAGE1_SLOPES,
    TRUST_FORMULA,
    TRUST_SLOPES,
    planted_design,
    selection_design,
    stage1_design,
    trust_design,
)
from dcpanel.stage2.selectors import make_selector
from dcpanel.stage2.selectors.base import Evidence, leading_components

Cell = dict[str, Any]
# One draw's measures, under the name of what they are about: a term, or "" for a selection.
Measures = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Study:
    title: str
    axes: dict[str, list[Any]]
    methods: tuple[str, ...]
    default_methods: tuple[str, ...]
    draw: Callable[[np.random.Generator, Cell, str], Measures]

    def cells(self, axes: dict[str, list[Any]]) -> list[Cell]:
        axes = {**self.axes, **axes}
        return [
            dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
        ]


def selection_scores(chosen: list[int], signals: int, candidates: int) -> dict[str, float]:
    """The paper's measures when the first `signals` candidates are the true ones; 0/0 is 0."""
    true_positives = sum(proxy < signals for proxy in chosen)
    false_positives = len(chosen) - true_positives
    false_negatives = signals - true_positives
    true_negatives = candidates - signals - false_positives
    margins = len(chosen) * (candidates - len(chosen)) * signals * (candidates - signals)
    agreement = true_positives * true_negatives - false_positives * false_negatives

    def ratio(part: float, whole: float) -> float:
        return part / whole if whole else 0.0

    return {
        "MCC": ratio(agreement, margins**0.5),
        "F1": ratio(2 * true_positives, len(chosen) + signals),
        "size": len(chosen),
        "TDR": ratio(true_positives, len(chosen)),
        "FDR": ratio(false_positives, len(chosen)),
        "TPR": ratio(true_positives, signals),
        "FPR": ratio(false_positives, candidates - signals),
    }


def _select(rng: np.random.Generator, cell: Cell, method: str, related: bool) -> list[int]:
    resids, candidates = selection_design(
        rng,
        periods=cell["T"],
        irrelevant=cell["n"],
        signals=cell["r"],
        phi=cell["phi"],
        rho=cell.get("rho", 0.5),
        noise=cell.get("noise", 0.0),
        related=related,
    )
    evidence = Evidence(resids, leading_components(resids, 1)[0], candidates)
    return make_selector(method, {})(evidence).chosen


def _related_draw(rng: np.random.Generator, cell: Cell, method: str) -> Measures:
    chosen = _select(rng, cell, method, related=True)
    return {"": selection_scores(chosen, cell["r"], cell["r"] + cell["n"])}


def _unrelated_draw(rng: np.random.Generator, cell: Cell, method: str) -> Measures:
    chosen = _select(rng, cell, method, related=False)
    return {"": {"any": float(bool(chosen)), "size": len(chosen), "FPR": len(chosen) / cell["n"]}}


def _stage1_draw(rng: np.random.Generator, cell: Cell, method: str) -> Measures:
    draw = stage1_design(rng, cell["N"], cell["T"], cell["loading"])
    res = _fit(STAGE1_FORMULA, draw.panel, vcov=method)
    wide = res.economy_wide(draw.proxies, method="fixed")
    slope_gaps = res.mean_group("exposed").differences.droplevel(0)
    exposure_gaps = wide.mean_group("exposed").differences.droplevel(0)
    slopes = res.tidy()
    rows = {term: (slopes.loc[term], truth) for term, truth in STAGE1_SLOPES.items()}
    rows["m1, group difference"] = slope_gaps.loc["m1"], 0.0
    rows["Stage 2 exposure"] = wide.tidy().loc["proxy"], draw.exposure
    rows["Stage 2, group difference"] = exposure_gaps.loc["proxy"], draw.exposure_gap
    for term in ("x", "m1"):
        rows[f"{term}, one entity"] = res.entity(0).tidy().loc[term], draw.slopes[term][0]
    return {name: _accuracy(row, truth) for name, (row, truth) in rows.items()}


def _pooled_draw(rng: np.random.Generator, cell: Cell, method: str) -> Measures:
    panel = stage1_design(rng, cell["N"], cell["T"], cell["loading"], spread=0).panel
    slopes = _fit(STAGE1_FORMULA, panel, estimator="pooled", vcov=method).tidy()
    return {term: _accuracy(slopes.loc[term], truth) for term, truth in STAGE1_SLOPES.items()}


def _trust_draw(rng: np.random.Generator, cell: Cell, method: str) -> Measures:
    """A check has one row for all the terms that fail it, so `flagged` is the same as `any`."""
    options = {axis: cell[axis] for axis in ("pi", "uneven", "lags", "gaps", "heavy")}
    panel = trust_design(rng, cell["N"], cell["T"], mean_loading=cell["loading"], **options)
    res = _fit(TRUST_FORMULA.format(lags=cell["lags"]), panel, preset=method)
    slopes = res.tidy()
    failed = res.check().tidy().query("not passed").term
    return {
        term: {
            **_accuracy(slopes.loc[term], truth),
            "withheld": float(np.isnan(slopes.std_error[term])),
            "flagged": float(len(failed) > 0),
            "any": float(len(failed) > 0),
        }
        for term, truth in TRUST_SLOPES.items()
    }


def _planted_draw(rng: np.random.Generator, cell: Cell, method: str) -> Measures:
    """`found` counts the planted proxy or a twin that correlates over 0.9 with it."""
    panel, proxies = planted_design(rng, cell["N"], cell["T"], cell["exposure"])
    res = _fit("r ~ market(m1 + m2 + m3 + m4)", panel, vcov="two_way")
    net = method == "net"
    known = res.economy_wide(proxies[["p0"]], method="fixed", net_of_market=net)
    chosen = res.economy_wide(proxies, method="joint", net_of_market=net).selected
    measures = {
        **_accuracy(known.tidy().loc["p0"], cell["exposure"]),
        "flagged": float(not known.check().tidy().passed.all()),
        "found": float((proxies[chosen].corrwith(proxies.p0).abs() > 0.9).any()),
        "any": float(bool(chosen)),
    }
    return {"": measures}


def _fit(formula: str, panel: pd.DataFrame, preset: str = "paper", **options: Any) -> FitResults:
    return fit(formula, panel, entity="id", time="week", preset=preset, **options)


def _accuracy(row: pd.Series, truth: float) -> dict[str, float]:
    error = row.estimate - truth
    return {"bias": error, "MSE": error**2, "coverage": float(row.lower <= truth <= row.upper)}


_ALL = ("mtb", "joint", "combined", "pooled_lasso", "entity_lasso")
_QUICK = _ALL[:2]
_VCOVS = ("mean_group", "two_way")

STUDIES = {
    "paper": Study(
        "Appendix C of the source paper",
        {"r": [2, 5], "phi": [1, 0], "T": [25, 50, 100], "n": [25, 50, 100]},
        _ALL,
        _QUICK,
        _related_draw,
    ),
    "unrelated": Study(
        "No candidate is related to the residuals",
        {"r": [2, 5], "phi": [1], "rho": [0.5, 0.9], "T": [36], "n": [35]},
        _ALL,
        _QUICK,
        _unrelated_draw,
    ),
    "noisy": Study(
        "The true proxies are the factors plus noise",
        {"r": [2, 5], "phi": [1], "noise": [0.6], "T": [36, 100], "n": [35]},
        _ALL,
        _QUICK,
        _related_draw,
    ),
    "stage1": Study(
        "Defactored IV: bias, RMSE and coverage of 95% intervals",
        {"loading": [0, 1], "N": [40, 200], "T": [150]},
        _VCOVS,
        _VCOVS,
        _stage1_draw,
    ),
    "pooled": Study(
        "Pooled slopes: bias, RMSE and coverage of 95% intervals",
        {"loading": [0, 1], "N": [40, 200], "T": [150]},
        _VCOVS,
        _VCOVS,
        _pooled_draw,
    ),
    "trust": Study(
        "Weak instruments and small factors: coverage, and how often check() objects",
        {
            "pi": [1, 0.5, 0.25, 0.12],
            "uneven": [0, 1],
            "N": [40, 200],
            "loading": [0, 1],
            "T": [150],
            "lags": [5],
            "gaps": [0],
            "heavy": [0],
        },
        ("paper", "robust"),
        ("paper", "robust"),
        _trust_draw,
    ),
    "planted": Study(
        "Stage 2 with persistent market terms and one planted proxy",
        {"exposure": [0, 0.04, 0.08], "N": [39], "T": [151]},
        ("raw", "net"),
        ("raw", "net"),
        _planted_draw,
    ),
}
