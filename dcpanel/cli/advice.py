"""The library's advice names arguments and methods. Here it is put in flags."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

from dcpanel.estimators.registry import all_options
from dcpanel.formula.parser import SET_OPTIONS
from dcpanel.formula.update import KEEP_TERMS
from dcpanel.support.findings import Finding, as_python
from dcpanel.support.wording import listing

FIT_FLAGS = ("entity", "time", "estimator", "subset", "freq", "spatial_weights", *all_options())
STAGE2_FLAGS = ("candidates", "method", "aggregate", "net_of_market")
FILE_FLAGS = (
    "sheet",
    "block",
    "header",
    "rows",
    "names",
    "encoding",
    "delimiter",
    "decimal",
    "dayfirst",
    "missing",
    "text",
)
_OTHER_FLAGS = ("average", "by", "transform", "indicator")

# An argument's value: text in either kind of quotes, a truth value or number, or a placeholder.
_VALUE = r"""(?:"([^"]*)"|'([^']*)'|(True|False|-?\d+(?:\.\d+)?)|(\.\.\.|\[[^]]*\]))?"""
# Calls that advice mentions, and what stands for each on the command line.
_CALLS = {
    r"rows=\((\w+), (\w+)\)": r"--rows \1 \2",
    r"dc\.to_long\(data\)": "dcpanel to-long FILE",
    r"dc\.read_table\(path, ([^)]*)\)": r"\1",
    r"\.check\(\)": "--check",
    r"\.(first_stage|overid_test|stability|slope_test)\(\)|\.excluded": "--diagnostics",
    r"\.entity_(std_errors|params)|\.influence\(\)": "--entities",
    r"\.impacts\(\)": "--long-run",
    r"(?:\.?mean_group\()(average=[^)]*)\)": r"\1",
    r" in economy_wide\(\)": "",
    r"res\.update\(([^)]*)\)": r"\1",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def in_flags(text: str, renamed: Mapping[str, str] | None = None) -> str:
    """`text` with flags in place of arguments and methods.

    `renamed` has the flags that differ from their argument's name.
    """

    def as_flag(match: re.Match[str]) -> str:
        argument, double_quoted, single_quoted, literal, _placeholder = match.groups()
        name = renamed.get(argument, argument) if renamed else argument
        value = double_quoted or single_quoted or literal or ""
        if value in ("True", "False") and name in ("dayfirst", "bias_correction"):
            return flag(name if value == "True" else f"no_{name}")
        if value == "False":
            return f"no {flag(name)}"
        if not re.fullmatch(r"[\w.+-]*", value):
            value = f'"{value}"'
        return flag(name) if value in ("", "True") else f"{flag(name)} {value}"

    # What follows the first line quotes the user's formula.
    text, *quoted = text.split("\n")
    for call, words in _CALLS.items():
        text = re.sub(call, words, text)
    names = "|".join((*FIT_FLAGS, *STAGE2_FLAGS, *FILE_FLAGS, *_OTHER_FLAGS))
    text = re.sub(rf"(?<![\w.(-])({names})=(?!=){_VALUE}", as_flag, text)
    return "\n".join([text, *quoted])


def for_the_command_line(finding: Finding) -> Finding:
    if not (finding.update and finding.remedy):
        return replace(finding, remedy=in_flags(finding.remedy))
    flags, steps = [], []
    for name, value in finding.update:
        if name == "formula" and value.endswith("+ 1"):
            steps.append("keep the intercept")
        elif name == "formula" and not value.startswith(KEEP_TERMS):
            steps.append(f"take {listing(value.split(' - ')[1:], 20)} out of the formula")
        elif name == "formula":
            steps.append(f"end the formula with | {value.removeprefix(KEEP_TERMS)}")
        elif name in SET_OPTIONS:
            steps.append(f"write {name}={as_python(value)} in instruments()")
        elif name == "bias_correction":
            steps.append("leave out --no-bias-correction")
        elif value is False or value is None:
            steps.append(f"leave out {flag(name)}")
        elif value is True:
            flags.append(flag(name))
        else:
            flags.append(f"{flag(name)} {value}")
    if flags:
        steps.insert(0, f"add {' '.join(flags)}")
    sentence = " and ".join(steps)
    return replace(finding, remedy=f"{sentence[0].upper()}{sentence[1:]}.")
