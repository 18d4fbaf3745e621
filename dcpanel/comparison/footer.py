"""What stands below the estimates in a table of several fits."""

from collections.abc import Mapping, Sequence

from dcpanel.errors import DcpanelError
from dcpanel.hypothesis import APPROXIMATE, BootstrapTest, HypothesisTest
from dcpanel.report.cells import Cell, Number
from dcpanel.results.estimates import Estimates
from dcpanel.support.validation import check_names
from dcpanel.support.wording import in_words, listed

# What holds for a fit that does not state a setting.
_UNSTATED = {"Average": "mean", "Jackknife": "none", "Absorbed": "none", "Weights": "none"}
_USUAL = {("Stage", "second"), ("Preset", "robust")}  # worth a row only beside another value
_FIGURES = (
    *("N", "NT", "First-stage F", "J, share rejecting", "J", "J, p-value", "CD", "Weighted CD"),
    *(
        "R-squared",
        "R-squared, overall",
        "R-squared, as reported",
        "RMSE",
        "R-squared of component",
    ),
)
_LEGEND = {
    "First-stage F": (
        "First-stage F is for the weakest instrumented term. With own slopes, it is the median "
        "over the entities."
    ),
    "J, share rejecting": "The share rejecting counts the entities whose own J test rejects at 5%.",
    "R-squared": "R-squared is within entities.",
    "CD": "CD is Pesaran's statistic for dependence between entities' residuals.",
    "Weighted CD": "Weighted CD (Juodis and Reese) is valid even after factors are removed.",
}


def footer_of(
    fits: Mapping[str, Estimates],
    chosen: Sequence[str] | None,
    tests: Mapping[str, HypothesisTest | Sequence[HypothesisTest]],
) -> tuple[list[list[Cell]], str]:
    """The `chosen` rows and those of the `tests`, and the footnote that goes with them."""
    settings = _settings(list(fits.values()))
    figures = [{**_sizes(fit), **fit._statistics()} for fit in fits.values()]
    labels = [name for name in _FIGURES if any(name in each for each in figures)]
    known: dict[str, Sequence[Cell]] = {n: [each.get(n, "") for each in figures] for n in labels}
    differing = [name for name, values in settings.items() if len({v or "0" for v in values}) > 1]
    usual = [*labels[:2], *(name for name in differing if name != "Factor count"), "Std. errors"]
    shown = (
        listed(chosen)
        if chosen is not None
        else [n for n in dict.fromkeys(usual) if n in (*known, *settings)]
    )
    known.update(settings)
    check_names(shown, known, "The footer has no row")
    shared = [
        f"{name}: {values[0]}."
        for name, values in settings.items()
        if name not in (*differing, *shown) and values[0] not in ("", "0")
    ]
    for label in shown:
        if rough := [
            n for n, each in zip(fits, figures, strict=True) if label + APPROXIMATE in each
        ]:
            shared.append(f"{label} is approximate in {in_words(rough)}.")
    # Without these, the columns would seem to hold the same quantity.
    shared += [
        f"{name}: {_by_column(fits, settings[name])}."
        for name in ("Outcome", "Long run", "Average", "Weights")
        if name in differing and name not in shown
    ]
    test_rows, remarks = _test_rows(list(fits), tests)
    legend = [*shared, *(_LEGEND[name] for name in shown if name in _LEGEND), *remarks]
    return [*([name, *known[name]] for name in shown), *test_rows], " ".join(legend)


def _by_column(fits: Mapping[str, Estimates], values: list[str]) -> str:
    pairs = zip(fits, values, strict=True)
    return "; ".join(f"{value} in {column}" for column, value in pairs if value)


def _test_rows(
    columns: list[str], tests: Mapping[str, HypothesisTest | Sequence[HypothesisTest]]
) -> tuple[list[list[Cell]], list[str]]:
    """A row for each hypothesis and one for its p-value, and a sentence on each."""
    advice = 'tests takes tests under the names of fits, as in {"PMG": dc.hausman(mg, pmg)}.'
    if not isinstance(tests, Mapping):
        raise DcpanelError(advice)
    check_names(map(str, tests), columns, "In tests=, there is no fit")
    found: dict[tuple[str, str], dict[str, HypothesisTest]] = {}
    for column, given in tests.items():
        for test in given if isinstance(given, list | tuple) else [given]:
            if not isinstance(test, HypothesisTest):
                raise DcpanelError(advice)
            name = f"{test.name}, {test.symbol}" if isinstance(test, BootstrapTest) else test.name
            by_column = found.setdefault((name, test.null), {})
            if by_column.setdefault(str(column), test) is not test:
                raise DcpanelError(f"{column!r} has two tests that {test.null}. Give one.")
    rows: list[list[Cell]] = []
    remarks = []
    for (name, null), by_column in found.items():
        nulls = [other for kind, other in found if kind == name]
        label = f"{name} {nulls.index(null) + 1}" if len(nulls) > 1 else name
        each = [by_column.get(column) for column in columns]
        rows.append([label, *(Number(t.stat, "statistic") if t else "" for t in each)])
        rows.append(["p-value", *(Number(t.pval, "probability") if t else "" for t in each)])
        remarks.append(f"{label}: H0 is that {null}.")
        remarks += [f"{column}: {test.reason}" for column, test in by_column.items() if test.reason]
    return rows, remarks


def _settings(fits: list[Estimates]) -> dict[str, list[str]]:
    stated = [fit._settings for fit in fits]
    names = dict.fromkeys(n for each in stated for n in each if (n, each[n]) not in _USUAL)
    return {name: [each.get(name, _unstated(name, each)) for each in stated] for name in names}


def _unstated(name: str, settings: Mapping[str, str]) -> str:
    if name == "IV" and settings.get("Instruments", "0") != "0":
        return "2SLS"
    return _UNSTATED.get(name, "")


def _sizes(fit: Estimates) -> dict[str, Cell]:
    """Estimates that are derived from a fit have its rows."""
    rows = fit._provenance.rows
    known = {} if rows is None else {"n_entities": len(rows.entities), "nobs": rows.count}
    sizes = {"N": "n_entities", "NT": "nobs"}
    values = {label: getattr(fit, size, known.get(size)) for label, size in sizes.items()}
    return {label: "" if n is None else Number(n, "count") for label, n in values.items()}
