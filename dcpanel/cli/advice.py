"""Advice as the command line words it, with flags in place of arguments and methods."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dcpanel.formula.parser import SET_OPTIONS
from dcpanel.formula.update import KEEP_TERMS
from dcpanel.support.wording import FRONT_END, FrontEnd, as_python, listed, listing

_CALLS = {
    ".check()": "--check",
    ".impacts()": "--long-run",
    "dc.to_long(data)": "dcpanel to-long FILE",
    **dict.fromkeys((".first_stage()", ".stability()", ".excluded"), "--diagnostics"),
    **dict.fromkeys((".entity_params", ".entity_std_errors", ".influence()"), "--entities"),
    "dc.read_table(path, transform=True)": "--transform",
}
_ON_OR_OFF = ("dayfirst", "bias_correction")  # these flags have a form with --no-


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Flags(FrontEnd):
    renamed: Mapping[str, str] = field(
        default_factory=dict
    )  # flags that differ from their argument

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        token = FRONT_END.set(self)
        try:
            yield
        finally:
            FRONT_END.reset(token)

    def argument(self, name: str, value: Any) -> str:
        name = self.renamed.get(name, name)
        if value is False:
            return flag(f"no_{name}") if name in _ON_OR_OFF else f"no {flag(name)}"
        words = [] if value is True or value is ... else [str(each) for each in listed(value)]
        quoted = (word if re.fullmatch(r"[\w.+-]+", word) else f'"{word}"' for word in words)
        return " ".join([flag(name), *quoted])

    def call(self, code: str) -> str:
        return _CALLS.get(code, code)

    def refit(self, update: Mapping[str, Any]) -> str:
        flags, steps = [], []
        for name, value in update.items():
            if name == "formula":
                steps.append(_change_of_formula(value))
            elif name in SET_OPTIONS:
                steps.append(f"write {name}={as_python(value)} in instruments()")
            elif name == "bias_correction":
                steps.append("leave out --no-bias-correction")
            elif value is False or value is None:
                steps.append(f"leave out {flag(name)}")
            else:
                flags.append(self.argument(name, value))
        sentence = " and ".join([f"use {' '.join(flags)}", *steps] if flags else steps)
        return f"{sentence[0].upper()}{sentence[1:]}."


def _change_of_formula(dotted: str) -> str:
    """The command line has no earlier formula for the dots to stand for."""
    if dotted.startswith(KEEP_TERMS):
        return f"end the formula with | {dotted.removeprefix(KEEP_TERMS)}"
    dropped = dotted.split(" - ")[1:]
    return f"take {listing(dropped, 20)} out of the formula" if dropped else "keep the intercept"
