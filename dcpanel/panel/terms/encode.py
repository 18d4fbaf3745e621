"""Turn terms into named columns. formulaic codes categories and interactions."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcpanel.errors import DataError
from dcpanel.formula.formulaic_api import in_typed_order
from dcpanel.formula.spec import Term, Variable
from dcpanel.panel.terms.evaluate import Evaluator
from dcpanel.panel.terms.values import Labels, Numbers, Shares, Values, all_finite
from dcpanel.support.arrays import BoolArray, FloatArray
from dcpanel.support.validation import require_memory
from dcpanel.support.wording import arg, counted, listing

MAX_LEVELS = 1000
# Memory per value, with the working copies: three floats for a coded column, two for a share.
_BYTES_PER_CODED_VALUE = 24
_BYTES_PER_SHARE = 16


@dataclass(frozen=True)
class Encoded:
    """One column of a design matrix, on the whole grid."""

    name: str
    term: Term
    values: FloatArray  # (N, calendar), NaN where missing; (calendar,) once known to be common
    # For each category that this column has at its base level, the column's other variables.
    beside_a_base: tuple[tuple[Variable, ...], ...] = ()


def encode(
    terms: tuple[Term, ...], evaluator: Evaluator, sample: BoolArray, intercept: bool
) -> list[Encoded]:
    """The columns of `terms`. Categories get the levels that occur in `sample`."""
    variables = dict.fromkeys(variable for term in terms for variable in term.variables)
    values = {variable: evaluator.usable(variable) for variable in variables}
    # The shares add up to a constant, as an intercept or a full set of dummies does.
    has_constant = intercept or any(isinstance(value, Labels) for value in values.values())
    for variable, value in values.items():
        if isinstance(value, Shares):
            values[variable] = _coded_shares(variable, value, evaluator, sample, has_constant)
    plain = {
        variable: value.columns[None]
        for variable, value in values.items()
        if isinstance(value, Numbers) and None in value.columns
    }
    if len(plain) == len(values) and all(len(term.variables) == 1 for term in terms):
        # Nothing to code, and formulaic would copy every column.
        return [Encoded(term.label, term, plain[term.variables[0]]) for term in terms]
    return _through_formulaic(terms, values, evaluator, sample, intercept)


def _through_formulaic(
    terms: tuple[Term, ...],
    values: dict[Variable, Values],
    evaluator: Evaluator,
    sample: BoolArray,
    intercept: bool,
) -> list[Encoded]:
    """formulaic codes the terms under made-up names, which are then changed back to labels."""
    names = {variable: f"_dc{number}_" for number, variable in enumerate(values)}
    factors = dict(names)
    context, present, bases = {}, {}, {}
    frame = pd.DataFrame(index=pd.RangeIndex(sample.size))
    for variable, value in values.items():
        name = names[variable]
        present[variable] = value.present
        if isinstance(value, Labels):
            frame[name], present[variable] = _categorical(variable, value, evaluator, sample)
            context[f"{name}contrasts"] = value.contrasts
            factors[variable] = f"C({name}, {name}contrasts)"
            base = (
                value.named_base if value.named_base is not None else frame[name].cat.categories[0]
            )
            bases[variable] = f"{factors[variable]}[{base}]"
        elif isinstance(value, Numbers) and None in value.columns:
            frame[name] = value.columns[None].ravel()
        else:
            assert isinstance(value, Numbers)
            context[name] = {key: column.ravel() for key, column in value.columns.items()}

    _require_memory_for(terms, values, evaluator, sample)
    products = [":".join(factors[variable] for variable in term.variables) for term in terms]
    formula = in_typed_order(" + ".join([str(int(intercept)), *products]))
    with _coding(term.label for term in terms):
        matrix = formula.get_model_matrix(frame, context=context, na_action="ignore")

    encoded = []
    structure = matrix.model_spec.structure[int(intercept) :]
    for term, coded in zip(terms, structure, strict=True):
        known = np.logical_and.reduce([present[variable] for variable in term.variables])
        for column in coded.columns:
            label = column
            for variable in term.variables:
                label = label.replace(factors[variable], variable.label)
            grid = matrix[column].to_numpy(float).reshape(sample.shape)
            inside = [variable for variable in term.variables if names[variable] in column]
            at_base = [v for v in inside if v in bases and bases[v] in column]
            others = tuple(tuple(v for v in inside if v != based) for based in at_base)
            encoded.append(Encoded(label, term, np.where(known, grid, np.nan), others))
    return encoded


def _require_memory_for(
    terms: tuple[Term, ...], values: dict[Variable, Values], evaluator: Evaluator, sample: BoolArray
) -> None:
    def width(variable: Variable) -> int:
        value = values[variable]
        if isinstance(value, Numbers):
            return len(value.columns)
        return len(evaluator.learned.levels[variable])

    count = sum(math.prod(map(width, term.variables)) for term in terms)
    cross_products = len(sample) * count**2
    require_memory(
        _BYTES_PER_CODED_VALUE * (count * sample.size + cross_products),
        f"The {count:,} columns of {listing((term.label for term in terms), 3)}",
        "Use fewer categories or interactions. Entity intercepts absorb whatever is constant "
        f"within entities, and {arg(time_effects=True)} absorbs whatever is common to them.",
    )


def _categorical(
    variable: Variable, value: Labels, evaluator: Evaluator, sample: BoolArray
) -> tuple[pd.Categorical, BoolArray]:
    """The variable on the levels of the estimation sample, and where it is usable."""
    levels = _levels(
        variable, evaluator, lambda: value.levels[np.unique(value.codes[sample & value.present])]
    )
    recoded = levels.get_indexer(pd.Index(list(value.levels)))
    codes = np.append(recoded, -1)[value.codes]
    unseen = value.present & (codes < 0)
    if unseen.any() and not evaluator.fitting:
        _warn_unseen(variable, value.levels[recoded < 0], evaluator)
    # When fitting, a level outside the sample is read only as a lagged instrument, where
    # counting it as the base level does no harm.
    usable = value.present if evaluator.fitting else codes >= 0
    return pd.Categorical.from_codes(np.maximum(codes, 0).ravel(), levels), usable


def _coded_shares(
    variable: Variable, value: Shares, evaluator: Evaluator, sample: BoolArray, has_constant: bool
) -> Numbers:
    """The spatial lag of each column that the categories themselves would get."""
    labels = value.labels
    cells = sample & value.present

    def occurring() -> pd.Index:
        if len(labels.levels) > MAX_LEVELS:
            return labels.levels
        return labels.levels[[value.of([k])[cells].any() for k in range(len(labels.levels))]]

    levels = _levels(variable, evaluator, occurring)
    require_memory(
        _BYTES_PER_SHARE * len(levels) * sample.size,
        f"The columns of {variable.label}",
        "Use fewer categories.",
    )
    recoded = levels.get_indexer(pd.Index(list(labels.levels)))
    shares = np.array([value.of(np.flatnonzero(recoded == k)) for k in range(len(levels))])
    if not evaluator.fitting:
        unseen = np.abs(value.of(np.flatnonzero(recoded < 0))) > 0
        if unseen.any():
            _warn_unseen(variable, labels.levels[recoded < 0], evaluator)
            shares[:, unseen] = np.nan
    factor = "C(level, contrasts)"
    each_once = pd.Categorical.from_codes(range(len(levels)), levels)
    with _coding([variable.label]):
        coding = in_typed_order(f"{int(has_constant)} + {factor}").get_model_matrix(
            pd.DataFrame({"level": each_once}), context={"contrasts": labels.contrasts}
        )
    # A column's key is what formulaic puts in square brackets after the factor, such as T.b.
    columns: dict[object, FloatArray] = {
        name[len(factor) + 1 : -1]: np.tensordot(coding[name].to_numpy(float), shares, 1)
        for name in coding.columns[int(has_constant) :]
    }
    return Numbers(columns, all_finite(columns))


def _levels(
    variable: Variable, evaluator: Evaluator, occurring: Callable[[], pd.Index]
) -> pd.Index:
    """The levels that the fit has for `variable`: at first, those `occurring` in its sample."""
    learned = evaluator.learned.levels
    if variable not in learned and not evaluator.fitting:
        raise DataError(
            f"{variable.label} was numeric in the fit, but is not in these data. Make it numeric."
        )
    if variable not in learned:
        used = learned[variable] = pd.Index(list(occurring()))
        if not 1 < len(used) <= MAX_LEVELS:
            raise DataError(
                f"{variable.label} has {counted(len(used), 'distinct value')} in the sample, and a "
                f"categorical term needs 2 to {MAX_LEVELS:,}. Remove or regroup it."
            )
    return learned[variable]


def _warn_unseen(variable: Variable, levels: pd.Index, evaluator: Evaluator) -> None:
    evaluator.notes.warn(
        f"{variable.label} has categories that the fit did not see ({listing(levels)}). "
        "Their rows are predicted as NaN."
    )


@contextlib.contextmanager
def _coding(labels: Iterable[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise DataError(
            f"The terms {listing(labels)} cannot be coded ({error}). "
            "Check the contrasts, and that their reference level occurs in the sample."
        ) from error
