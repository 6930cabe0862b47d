"""Follow the advice of a message, as a user would.

A case is the words of a message, a call that gives it, and a cured call for each cure that it
offers. "..." in the words stands for any text. The words include the advice, so whoever changes
the advice must change its case. A cured call must give no error, and only the notes that it lists.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import icformula as icf


@dataclass(frozen=True, eq=False)
class Call:
    """A sandwich fit that has not been run yet. Each method returns a changed copy."""

    formula: str
    data: pd.DataFrame
    design: object = None
    options: dict = field(default_factory=dict)  # of Model
    fit_options: dict = field(default_factory=dict)

    def __call__(self):
        options = {"context": {}, **self.options}
        model = icf.Model(self.formula, self.data, self.design, **options)
        return model.fit(**{"variance": "sandwich", **self.fit_options})

    def but(self, **options):
        fields = {n: options.pop(n) for n in ("formula", "data", "design") if n in options}
        return replace(self, **fields, options=self.options | options)

    def fitted_with(self, **options):
        return replace(self, fit_options=self.fit_options | options)

    def redesigned(self, **arguments):
        return self.but(design=replace(self.design, **arguments))

    def response(self, text):
        return self.but(formula=f"{text} ~{self.formula.partition('~')[2]}")

    def terms(self, text):
        return self.but(formula=f"{self.formula.partition('~')[0]}~ {text}")

    def assign(self, **columns):
        return self.but(data=self.data.assign(**columns))

    def put(self, rows, **values):
        return self.but(data=put(self.data, rows, **values))

    def keep(self, rows):
        return self.but(data=self.data[rows])

    def drop(self, labels):
        return self.but(data=self.data.drop(labels))


def put(table, rows, **values):
    """The table with other values in some rows, which are a mask or a list of labels."""
    chosen = table.index.isin(table.loc[rows].index)
    return table.assign(**{name: table[name].mask(chosen, new) for name, new in values.items()})


@dataclass(frozen=True)
class Cure:
    call: Callable
    right: Callable | None = None  # gives the right answer
    within: float = 0  # standard errors of the cured fit; 0 asks for the same numbers
    notes: str = ""  # the codes of the notes that may remain


def same(call, right, notes=""):
    return Cure(call, right, notes=notes)


def near(call, right, notes=""):
    """For a cure that loses subjects or changes their weights."""
    return Cure(call, right, within=1, notes=notes)


def noted(call, notes):
    return Cure(call, notes=notes)


def case(words, broken, *cures):
    cures = [cure if isinstance(cure, Cure) else Cure(cure) for cure in cures]
    return pytest.param(words, broken, cures, id=re.sub(r"\W+", "-", words)[:60].strip("-"))


def each(*cases):
    return pytest.mark.parametrize(("words", "broken", "cures"), cases)


@cache
def run(call):
    """The result, and the package's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", icf.IcformulaWarning)
        result = call()
    return result, [w.message.args[0] for w in caught if w.category is icf.IcformulaWarning]


def follow(words, broken, cures):
    pattern = re.compile(".*".join(map(re.escape, words.split("..."))), re.DOTALL)
    try:
        messages = run(broken)[1]
    except icf.IcformulaError as error:
        messages = [str(error)]
    assert any(map(pattern.search, messages)), messages
    assert cures
    for number, cure in enumerate(cures, start=1):
        result, notes = run(cure.call)
        for note in notes:
            assert not pattern.search(note), f"cure {number}"
            assert getattr(note, "code", "plain") in cure.notes.split(), f"cure {number}: {note}"
        if cure.right is not None:
            assert_agree(result, run(cure.right)[0], cure.within, f"cure {number}")


def assert_agree(found, right, within, label):
    if within:
        shifts = np.abs(found.coef - right.coef) / found.se
        assert shifts.notna().any(), label
        assert shifts.max() < within, f"{label}: {shifts}"
    elif isinstance(found, icf.Fit):
        np.testing.assert_allclose(found.coef, right.coef, rtol=1e-5, err_msg=label)
        np.testing.assert_allclose(found.se, right.se, rtol=1e-5, err_msg=label)
    elif isinstance(found, pd.DataFrame):
        pd.testing.assert_frame_equal(found, right, check_dtype=False, obj=label)
    else:
        xr.testing.assert_allclose(found, right)
