"""Notes in a tree's attributes: their texts in one, and what programs need in another."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from icformula.notes import Note


def dump_notes(notes: Sequence[Note]) -> dict[str, str]:
    details = [{"code": n.code, "terms": n.terms, "serious": n.serious} for n in notes]
    return {"notes": json.dumps(notes), "note_details": json.dumps(details)}


def load_notes(attrs: Mapping[Any, Any]) -> list[Note]:
    texts, details = (json.loads(attrs[name]) for name in ("notes", "note_details"))
    return [Note(text, **detail) for text, detail in zip(texts, details, strict=True)]
