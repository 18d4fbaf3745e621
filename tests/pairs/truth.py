"""A panel for any combination of features, with every true value known.

    y = 0.5 L.y + x + 0.4 L.x + 0.3 W.x + 0.2 W.y + kind + 0.7 m + entity and period effects + error

Each term after L.x is there only if its feature is. The error is small, so that biases which grow
with its variance, such as that of a short panel, stay far below the tolerances. In a case's
`exposed` twin it also holds a common factor, which Stage 2 has a proxy for.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from helpers import fit, long, quietly, ring

N, T, LAST_SOUND = 24, 72, 59
RHO, BETA, BETA_LAG, GAMMA, PSI, DELTA = 0.5, 1.0, 0.4, 0.3, 0.2, 0.7
KINDS = {"a": 0.0, "b": 0.6, "c": -0.8}
NOISE = EXPOSURE = 0.01

ESTIMATORS = ["mg", "pooled", "ols", "re", "fe", "ife", "cce", "ccep", "amg", "pmg"]
OPTIONS = {
    "two-way": {"vcov": "two_way"},
    "preset": {"preset": "robust"},
    "time effects": {"time_effects": True},
    "subset": {"subset": f"t <= {LAST_SOUND} and id > 0"},
    "jackknife": {"jackknife": True},
    "classical": {"vcov": "classical"},
    "cluster": {"cluster": "pair"},
}
TERMS = ["spatial lag", "feedback", "category", "market", "error correction", "instruments"]
FEATURES = [*OPTIONS, "gaps", *TERMS]


@dataclass(frozen=True)
class Case:
    features: frozenset
    exposure: float = 0.0

    def __contains__(self, feature):
        return feature in self.features

    def __str__(self):
        return " + ".join(name for name in (*ESTIMATORS, *FEATURES) if name in self)

    @functools.cached_property
    def exposed(self):
        return Case(self.features, EXPOSURE)

    @property
    def estimator(self):
        usual = "fe" if self.features & {"classical", "cluster"} else "mg"
        return next((name for name in ESTIMATORS if name in self), usual)

    @property
    def in_changes(self):
        return "error correction" in self or "pmg" in self

    @property
    def gamma(self):
        return GAMMA if "spatial lag" in self else 0.0

    @property
    def psi(self):
        return PSI if "feedback" in self else 0.0

    @property
    def is_spatial(self):
        return "spatial lag" in self or "feedback" in self

    @functools.cached_property
    def _drawn(self):
        rng, shape = np.random.default_rng(0), (N, T)
        m, g, unrelated, factor, period_effects = rng.normal(size=(5, T))
        z = rng.normal(size=shape) + rng.normal(1, 0.3, (N, 1)) * factor
        x = 1 + z + 0.5 * rng.normal(size=shape)
        kind = rng.choice(list(KINDS), shape)
        present = rng.random(shape) > (0.04 if "gaps" in self else 0)
        present[:, 0] = True

        levels = rng.normal(size=(N, 1))
        if self.features & {"ols", "re"}:  # beside L.y, these hold only without entity effects
            levels = 0.3
        rest = levels + BETA * x + BETA_LAG * np.roll(x, 1, axis=1)
        loadings = np.linspace(0.5, 1.5, N)[:, None]
        rest += NOISE * rng.normal(size=shape) + self.exposure * loadings * g
        if "category" in self:
            rest += np.vectorize(KINDS.get)(kind)
        if "market" in self:
            rest += DELTA * m
        if "time effects" in self:
            rest += period_effects
        if "subset" in self:  # the rows outside it follow another model
            rest[0] += 3 * x[0]
            rest[:, LAST_SOUND + 1 :] -= 3 * x[:, LAST_SOUND + 1 :]

        y = np.zeros(shape)
        for t in range(1, T):
            # As the manual says, a missing neighbour's weight goes to the others.
            w = ring(N).to_numpy() * present[:, t]
            w /= np.maximum(w.sum(axis=1, keepdims=True), 0.5)
            given = RHO * y[:, t - 1] + rest[:, t] + self.gamma * w @ x[:, t]
            y[:, t] = np.linalg.solve(np.eye(N) - self.psi * w, given)
        data = long(y=y, x=x, z=z, m=m + 2, kind=kind, idle=rng.normal(size=shape))
        data = data.assign(half=data.id % 2, pair=data.id // 2)[present.ravel()]
        return data, pd.DataFrame({"g": g, "unrelated": unrelated}, pd.RangeIndex(T, name="t"))

    @property
    def data(self):
        return self._drawn[0]

    @property
    def proxies(self):
        return self._drawn[1]

    @property
    def slopes(self):
        """The coefficients of the equation, as the formula writes it."""
        if self.in_changes:
            slopes = {"L.y": RHO - 1, "x": BETA + BETA_LAG, "D.x": -BETA_LAG}
        else:
            slopes = {"L.y": RHO, "x": BETA, "L.x": BETA_LAG}
        if "spatial lag" in self:
            slopes["W.x"] = GAMMA
        if "feedback" in self:
            slopes["W.y"] = PSI
        if "category" in self:
            slopes |= {f"kind[T.{level}]": KINDS[level] for level in "bc"}
        if "market" in self:
            slopes["m"] = DELTA
        return pd.Series(slopes)

    @property
    def params(self):
        """What the fit should report."""
        params = self.slopes
        if "pmg" in self:
            params[params.index.difference(["L.y", "D.x", "m"])] /= 1 - RHO
        # AMG's process takes up a market term's mean effect, which the fit says.
        # Interactive effects do not report it.
        is_lost = "market" in self and self.estimator in ("amg", "ife")
        return params.drop("m") if is_lost else params

    @property
    def long_run(self):
        """The effects of a lasting rise in every entity."""
        sums = self.slopes.filter(regex="kind|^m$")
        sums["x"] = BETA + BETA_LAG + self.gamma
        return (sums / (1 - RHO - self.psi)).filter([*self.params.index])

    def impacts(self, horizon):
        """The direct, indirect and total impact of x."""
        own, beta = (1 - RHO, BETA + BETA_LAG) if horizon == "long" else (1, BETA)
        eye, w = np.eye(N), ring(N).to_numpy()
        s = np.linalg.solve(own * eye - self.psi * w, beta * eye + self.gamma * w)
        return np.array([np.trace(s), s.sum() - np.trace(s), s.sum()]) / N

    @property
    def formula(self):
        written = {"kind[T.b]": "kind", "kind[T.c]": "kind", "m": "market(m)"}
        terms = dict.fromkeys(written.get(name, name) for name in self.slopes.index)
        formula = f"{'D.y' if self.in_changes else 'y'} ~ {' + '.join(terms)}"
        if "instruments" in self:
            formula += f" | instruments(z, lags=2, spatial_lags={int(self.is_spatial)}, factors=1)"
            formula += " + instruments(kind, factors=0)" if "category" in self else ""
        return formula

    @functools.cached_property
    def res(self):
        options = {k: v for name in OPTIONS if name in self for k, v in OPTIONS[name].items()}
        weights = ring(N) if self.is_spatial else None
        if "feedback" in self and "instruments" not in self:  # which the default refuses
            options["preset"] = "paper"
        with quietly():
            return fit(
                self.formula,
                self.data,
                estimator=self.estimator,
                spatial_weights=weights,
                **options,
            )
