"""The public interface as plain data, and the ways in which a later one can break it."""

import dataclasses
import importlib
import inspect

import click

import sojourn as sj
from sojourn.cli import main

MODULES = ("sojourn", "sojourn.chains", "sojourn.solvers", "sojourn.validation")
_BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # A built-in exception has no signature.
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in parameters
    ]


def _class(kind):
    """Its constructor, its public members, and what a subclass must define."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("sojourn")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    operators = {"__call__", "__matmul__", "__bool__"}
    members = {
        name: _parameters(member) if inspect.isroutine(member := getattr(kind, name, None)) else []
        for name in sorted(names)
        if name in operators or not name.startswith("_")
    }
    public = (*vars(sj).values(), ValueError, UserWarning)
    return {
        "parameters": _parameters(kind),
        "members": members,
        "bases": [base.__name__ for base in kind.__mro__[1:] if any(base is k for k in public)],
        "abstract": sorted(getattr(kind, "__abstractmethods__", ())),
    }


def _returned():
    """The classes that no module exports, but whose instances users hold."""
    trade = sj.American(sj.Put(100), 1.0), sj.BlackScholes(0.2), sj.Market(100, 0.05)
    european, check = (sj.European(sj.Put(100), 1.0), *trade[1:]), sj.validation
    cross_check = check.cross_check(*european, paths=100)
    return {
        "exercise_boundary": sj.price(*trade).exercise_boundary,
        "monte_carlo": check.monte_carlo(*european, paths=100),
        "finite_difference": check.finite_difference(*european),
        "convergence_study": check.convergence_study(*european),
        "cross_check": cross_check,
        "cross_check.results": cross_check.results["chain"],
        "Chain.augmented": sj.chains.Chain([1, 2], [[-1, 1], [1, -1]]).augmented("maximum"),
    }


def _command(command):
    """Each argument by its position and each flag by its spelling."""
    described = {}
    for place, each in enumerate(command.params):
        plain = isinstance(each.default, str | int | float)
        for name in each.opts if isinstance(each, click.Option) else [f"argument {place}"]:
            described[name] = {
                "required": each.required,
                "shape": [each.nargs, each.multiple, getattr(each, "is_flag", False)],
                "default": (each.default or None) if plain else None,
                "choices": list(getattr(each.type, "choices", [])),
            }
    return described


def describe():
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing):
                names[f"{module.__name__}.{name}"] = _class(thing)
            elif callable(thing):
                names[f"{module.__name__}.{name}"] = {"parameters": _parameters(thing)}
    for name, thing in _returned().items():
        names[f"result of {name}"] = {"members": _class(type(thing))["members"]}
    commands = {name: _command(each) for name, each in {"sojourn": main, **main.commands}.items()}
    return {"names": names, "commands": commands}


def _signature_breaks(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"lost the argument {name}"
        elif kind in _BY_POSITION and now[name][:2] != (place, kind):
            yield f"moved the argument {name}"
        elif default is not None and now[name][2] != default:
            yield f"changed the default of {name}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"requires the new argument {name}"


def _name_breaks(old, new):
    yield from _signature_breaks(old.get("parameters", []), new.get("parameters", []))
    for name, parameters in old.get("members", {}).items():
        if name not in new["members"]:
            yield f"lost the member {name}"
        else:
            yield from (f"{name} {b}" for b in _signature_breaks(parameters, new["members"][name]))
    yield from (f"is no {base}" for base in old.get("bases", []) if base not in new["bases"])
    for name in new.get("abstract", []):
        if name not in old["abstract"]:
            yield f"makes subclasses define {name}"


def _command_breaks(old, new):
    for name, flag in old.items():
        if name not in new:
            yield f"lost {name}"
        elif any(new[name][key] != flag[key] for key in ("shape", "default")):
            yield f"changed {name}"
        elif not set(flag["choices"]) <= set(new[name]["choices"] or flag["choices"]):
            yield f"lost a choice of {name}"
    for name, flag in new.items():
        if flag["required"] and not old.get(name, {}).get("required"):
            yield f"requires {name}"


def breaks(old, new):
    """A sentence for each way in which a program written against `old` could fail on `new`."""
    sentences = []
    for part, compare in (("names", _name_breaks), ("commands", _command_breaks)):
        for name, released in old[part].items():
            changes = compare(released, new[part][name]) if name in new[part] else ["is gone"]
            sentences += [f"{name} {change}" for change in changes]
    return sentences
