"""What the reader of a result is told: notes, and the choices that were made for them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class Note(str):
    """A message about a result. It is a string, with three more attributes for programs.

    Attributes
    ----------
    code : str
        The kind of note, such as ``"few_subjects"``. Codes stay the same when the wording changes.
    terms : tuple of str
        The coefficients that it concerns. It is empty if it concerns the whole result.
    serious : bool
        Whether it puts the result in doubt. Such a note follows the result into tables and plots.

    Examples
    --------
    >>> import icformula as icf
    >>> note = icf.Note("'X' rests on few subjects.", "few_subjects", ["X"], serious=True)
    >>> note.code, note.terms, "few subjects" in note
    ('few_subjects', ('X',), True)
    """

    code: str
    terms: tuple[str, ...]
    serious: bool

    def __new__(
        cls, text: str, code: str, terms: Iterable[str] = (), *, serious: bool = False
    ) -> Note:
        note = super().__new__(cls, text)
        note.code, note.terms, note.serious = code, tuple(terms), serious
        return note

    def __getnewargs__(self) -> Any:
        return str(self), self.code


@dataclass(frozen=True)
class Choice:
    """One row of Fit.choices."""

    code: str
    choice: str  # in words
    switch: str  # what to write to overrule it
    change: str = ""  # a few words, if the data or the model were not taken as they were given


def reworded(note: Note, text: str) -> Note:
    return Note(text, note.code, note.terms, serious=note.serious)


def serious_notes(
    notes: Iterable[Note], terms: Iterable[str] | None = None, estimator: str | None = None
) -> list[Note]:
    """Those that put the whole result in doubt, or one of `terms`. None stands for all.

    A code that starts with "likelihood_" concerns only that estimator.
    """
    shown = None if terms is None else set(terms)
    return [
        note
        for note in notes
        if note.serious
        and (shown is None or not note.terms or not shown.isdisjoint(note.terms))
        and (estimator in (None, "likelihood") or not note.code.startswith("likelihood_"))
    ]
