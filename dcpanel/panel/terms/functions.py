"""The functions that a formula can call: formulaic's, made safe, and a few more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcpanel.errors import FormulaError
from dcpanel.formula.formulaic_api import TRANSFORMS, stateful_transform, unwrap


@dataclass(frozen=True)
class Categories:
    """What `C()` returns. Encoding waits until the sample, and so the levels, are known."""

    data: Any
    contrasts: Any = None
    levels: Any = None


class Arithmetic(pd.Series):
    """A column inside a formula, where conditions count as 0 and 1 (numpy adds them as OR)."""

    @property
    def _constructor(self) -> type[Arithmetic]:
        return Arithmetic

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if not ufunc.__name__.startswith(("logical", "bitwise", "invert", "multiply")):
            inputs = tuple(map(_as_number, inputs))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)


def _as_number(value: Any) -> Any:
    is_condition = getattr(getattr(value, "dtype", None), "kind", "") == "b"
    return value.astype(float) if is_condition else value


def _counting(name: str) -> Callable[..., Any]:
    """The Series operator called `name`, with conditions counted as 0 and 1."""
    return lambda *operands: getattr(pd.Series, name)(*map(_as_number, operands))


for _name in ("add", "radd", "sub", "rsub", "truediv", "rtruediv", "pow", "rpow", "neg"):
    setattr(Arithmetic, f"__{_name}__", _counting(f"__{_name}__"))


def _on_usable_rows(transform: Callable[..., Any], extrapolates: bool = True) -> Callable[..., Any]:
    """`transform`, applied only to the rows that it can handle. The other rows become NaN.

    formulaic's version fails, or turns a whole column to NaN, on one value such as log(0).
    """

    @stateful_transform
    def apply(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        values = np.asarray(data, dtype=float)
        usable = np.isfinite(values)
        default = "extend" if extrapolates else "raise"
        if options.get("extrapolation", default) == "raise":
            low = _state.get("lower_bound", options.get("lower_bound"))
            high = _state.get("upper_bound", options.get("upper_bound"))
            usable &= values >= (-np.inf if low is None else low)
            usable &= values <= (np.inf if high is None else high)
        # With no usable row, a learned bound stands in so that the columns are still known.
        inner = values[usable] if usable.any() else np.array([_state.get("lower_bound", 0.0)])
        result = transform(inner, *args, _state=_state, **options)
        bare, names, _ = unwrap(result)
        if isinstance(bare, dict) or np.ndim(bare) == 2:
            if usable.all():
                return result
            table = pd.DataFrame(bare, columns=names)[: usable.sum()]
        else:
            table = Arithmetic(np.asarray(bare)[: usable.sum()])
        return table.set_axis(np.flatnonzero(usable)).reindex(range(len(values)))

    return apply


@stateful_transform
def _winsorize(
    data: Any, lower: float = 0.01, upper: float | None = None, _state: Any = None
) -> Any:
    """`data` clipped at its quantiles `lower` and `upper`, which is `1 - lower` by default."""
    upper = 1 - lower if upper is None else upper
    if not 0 <= lower < upper <= 1:
        raise FormulaError(
            "winsorize takes a lower and a higher quantile between 0 and 1, as in "
            "winsorize(x, 0.01, 0.99)."
        )
    if "limits" not in _state:
        _state["limits"] = np.quantile(data, [lower, upper]).tolist()
    return np.clip(data, *_state["limits"])


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{
        name: _on_usable_rows(TRANSFORMS[name], extrapolates=name != "bs")
        for name in ("scale", "center", "standardize", "poly", "bs", "cc", "cr", "cs")
    },
    "winsorize": _on_usable_rows(_winsorize),
    "C": Categories,
    "exp10": lambda x: 10.0**x,  # formulaic's is x to the tenth
    "sqrt": np.sqrt,
    "log1p": np.log1p,
}
