"""The public interface as plain data. `python -m tests.interface` prints it, for a release."""

import argparse
import dataclasses
import inspect
import json

import icformula
from icformula.cli.parser import build_parser


def describe():
    public = {name: getattr(icformula, name) for name in icformula.__all__}
    public |= {f"datasets.{n}": getattr(icformula.datasets, n) for n in icformula.datasets.__all__}
    for name, value in list(public.items()):
        if inspect.isclass(value) and not issubclass(value, BaseException):
            # What a class inherits from xarray changes with xarray's releases, and not with ours.
            ours = [vars(base) for base in value.__mro__ if base.__module__.startswith("icformula")]
            members = {k: v for k, v in inspect.getmembers(value) if any(k in own for own in ours)}
            if dataclasses.is_dataclass(value):
                members |= dict.fromkeys(field.name for field in dataclasses.fields(value))
            public |= {f"{name}.{k}": v for k, v in members.items() if not k.startswith("_")}
    return {"names": {k: _shape(v) for k, v in public.items()}, "commands": _commands()}


def _shape(value):
    """An error's base classes, or else the parameters as name, kind and default."""
    if inspect.isclass(value) and issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__]}
    if not callable(value):
        return {}
    parameters = inspect.signature(value).parameters.values()
    return {
        "parameters": [
            [
                p.name,
                p.kind.name,
                None if p.default is p.empty else repr(p.default).split(" at ")[0],
            ]
            for p in parameters
        ]
    }


def _commands():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: {"default": repr(a.default), "nargs": a.nargs, "choices": list(a.choices or [])}
            for a in parser._actions
            for flag in a.option_strings or [a.dest]
        }
        for name, parser in commands.choices.items()
    }


def as_json(interface):
    """With a line for each name and command, so that a release's changes are easy to see."""

    def lines(entries):
        return ",\n".join(
            f" {json.dumps(name)}: {json.dumps(own)}" for name, own in entries.items()
        )

    parts = (f'"{part}": {{\n{lines(entries)}\n}}' for part, entries in interface.items())
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    print(as_json(describe()))
