"""What a centre's fit keeps about fit_by, so that a meta-analysis of reopened fits knows it too."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field

from icformula.storage.stored_fit import StoredFit


@dataclass(frozen=True)
class Record:
    """The default is that of a fit which was made by itself."""

    dropped: list[str] = field(default_factory=list)  # terms of the whole cohort's model
    altered: list[str] = field(default_factory=list)  # coefficients that mean something else here
    shares_update: bool = False  # every centre's update uses one working model
    n_shared: int = 0  # subjects or clusters that are in another centre too
    failed: dict[str, str] = field(default_factory=dict)  # why each of some centres has no fit
    by: str = ""  # the column of centres
    name: str = ""  # this centre's

    @classmethod
    def of(cls, stored: StoredFit) -> Record:
        return cls(**json.loads(stored.tree.attrs.get("centre", "{}")))

    def as_attrs(self) -> dict[str, str]:
        return {"centre": json.dumps(asdict(self))}
