"""Whatever a released program could call or pass is still there, and means the same."""

import json
from pathlib import Path

import pytest

from tests.interface import describe

RELEASED = json.loads(Path(__file__).with_name("released-interface.json").read_text())
TODAY = describe()


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_and_arguments(name):
    then, now = RELEASED["names"][name], TODAY["names"][name]
    assert set(then.get("bases", [])) <= set(now.get("bases", []))
    before, after = then.get("parameters", []), now.get("parameters", [])
    positional = [parameter for parameter in before if parameter[1] != "KEYWORD_ONLY"]
    # An argument that was required may have gained a default.
    required = {name for name, _, default in before if default is None}
    after = [[name, kind, None if name in required else default] for name, kind, default in after]
    assert after[: len(positional)] == positional
    assert all(parameter in after for parameter in before)
    assert all(default is not None for _, _, default in (p for p in after if p not in before))


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_and_flags(command):
    for flag, then in RELEASED["commands"][command].items():
        now = TODAY["commands"][command][flag]
        assert (now["default"], now["nargs"]) == (then["default"], then["nargs"]), flag
        assert not now["choices"] or set(then["choices"]) <= set(now["choices"]), flag
