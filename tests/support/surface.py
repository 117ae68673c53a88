"""The public surface as plain data: what a program written against a release may rely on."""

import argparse
import inspect

import gpurare as gr
from gpurare.cli.arguments import parser


def _parameters(function):
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


def surface():
    named = {name: getattr(gr, name) for name in gr.__all__ if name != "methods"}
    named |= {f"methods.{name}": getattr(gr.methods, name) for name in gr.methods.__all__}
    found = {}
    for name, thing in named.items():
        if isinstance(thing, type) and issubclass(thing, Exception):
            found[name] = [[base.__name__] for base in thing.__bases__]
            continue
        found[name] = _parameters(thing)
        members = vars(thing).items() if name in ("Estimate", "Curve") else ()
        for member, value in (pair for pair in members if not pair[0].startswith("_")):
            found[f"{name}.{member}"] = _parameters(value) if callable(value) else []
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, flags in commands.choices.items():
        for action in flags._actions:
            for spelling in action.option_strings or [action.dest]:
                found[f"gpurare {command} {spelling}"] = [[repr(action.default)]]
    return found
