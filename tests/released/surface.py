"""Describe the public surface of the edgehsi that is on the import path.

    python -m tests.released.surface > tests/released/surface-COMMIT.json

Each part of the surface has a list of what it `offers`, which may only grow, and of what it `requires` of its
users, which may only shrink.
"""

import enum
import inspect
import json
import pkgutil
import sys
import tomllib
from importlib import import_module
from pathlib import Path
from typing import get_args

import typer
from pydantic import BaseModel

import edgehsi

MODULES = [
    "edgehsi.core.affine",
    "edgehsi.core.bands",
    "edgehsi.core.errors",
    "edgehsi.core.line",
    "edgehsi.core.source",
    "edgehsi.sinks.base",
    "edgehsi.sinks.ejector",
    "edgehsi.steps.base",
]
# Of these classes, users are promised only the members that docs/python.md names.
DOCUMENTED_MEMBERS = {
    "Model": ["classes", "delay_lines", "predict", "recipe", "save", "wavelengths_nm"],
    "RecipeClassifier": ["__init__", "fit", "predict"],
}
SETTINGS = {
    "station": "edgehsi.runtime.station:Station",
    "camera profile": "edgehsi_drivers.camera.settings:Profile",
    "chromation://": "edgehsi_drivers.chromation:ChromationSettings",
    "csv-serial://": "edgehsi_drivers.csv_serial:CsvSettings",
    "genicam://": "edgehsi_drivers.genicam.discovery:GenicamSettings",
    "sim://": "edgehsi_sim.source:SimSettings",
    "sts://": "edgehsi_drivers.sts:StsSettings",
    "tcp://": "edgehsi_drivers.tcp:TcpSettings",
    "valves://": "edgehsi_drivers.valves:ValveSettings",
    "zaber://": "edgehsi_drivers.zaber:ZaberSettings",
}


def describe():
    """{part: {"offers": [...], "requires": [...]}}"""
    parts = [*_commands(), *_steps(), *_settings(), *_entry_points(), *_python()]
    return {name: {"offers": sorted(offers), "requires": sorted(requires)} for name, offers, requires in parts}


def _commands():
    for name, module in (("edgehsi", "edgehsi.cli.main"), ("edgehsi-sim", "edgehsi_sim.cli")):
        yield from _command(name, typer.main.get_command(import_module(module).app))


def _command(name, command):
    offers = []
    requires = []
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        if each in arguments:
            spellings = [f"argument {arguments.index(each) + 1}"]
        else:
            spellings = [flag if each.is_flag else f"{flag} VALUE" for flag in each.opts + each.secondary_opts]
        offers += spellings
        if isinstance(choices := each.type_descriptor.annotation, enum.EnumType):
            offers += [f"{spellings[0]} = {choice.value}" for choice in choices]
        if each.multiple or each.nargs == -1:
            offers.append(f"{spellings[0]} repeated")
        if each.required:
            requires.append(spellings[0])
    yield f"command {name}", offers, requires
    for child_name, child in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {child_name}", child)


def _steps():
    for name, step in import_module("edgehsi.steps").step_types().items():
        if step.__module__.startswith("edgehsi."):
            yield f"step {name}", *_parameters(step)


def _settings():
    for name, place in SETTINGS.items():
        yield from _settings_table(name, pkgutil.resolve_name(place))


def _settings_table(name, table):
    fields = {field.alias or key: field for key, field in table.model_fields.items()}
    yield f"settings {name}", list(fields), [key for key, field in fields.items() if field.is_required()]
    for key, field in fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from _settings_table(f"{name}.{key}", kind)


def _entry_points():
    project = tomllib.loads((Path(edgehsi.__file__).parents[1] / "pyproject.toml").read_text())["project"]
    yield "scripts", list(project["scripts"]), []
    yield "extras", list(project["optional-dependencies"]), []
    for group, entries in project["entry-points"].items():
        yield f"entry points {group}", list(entries), []


def _python():
    yield "module edgehsi", edgehsi.__all__, []
    for name in edgehsi.__all__:
        yield from _object(f"edgehsi.{name}", getattr(edgehsi, name))
    for module in map(import_module, MODULES):
        members = {name: value for name, value in vars(module).items() if _is_defined_in(module, name, value)}
        yield f"module {module.__name__}", list(members), []
        for name, value in members.items():
            yield from _object(f"{module.__name__}.{name}", value)


def _is_defined_in(module, name, value):
    if name.startswith("_"):
        return False
    is_assigned = any(line.startswith((f"{name} =", f"{name}:")) for line in inspect.getsource(module).splitlines())
    return is_assigned or getattr(value, "__module__", None) == module.__name__


def _object(name, value):
    if inspect.isfunction(value):
        yield f"function {name}", *_parameters(value)
    elif isinstance(value, enum.EnumType):
        yield f"class {name}", [f"{each.name} = {each.value}" for each in value], []
    elif inspect.isclass(value):
        yield from _class(name, value)


def _class(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("edgehsi")]
    declared = {member for base in ours for member in (*vars(base), *inspect.get_annotations(base))}
    members = [member for member in declared if not member.startswith("_")]
    is_protocol = getattr(kind, "_is_protocol", False)
    if "__init__" in declared and not is_protocol:
        members.append("__init__")
    if kind.__name__ in DOCUMENTED_MEMBERS:
        members = [member for member in members if member in DOCUMENTED_MEMBERS[kind.__name__]]
    bases = [f"derives from {base.__name__}" for base in kind.__mro__[1:-1] if _is_public(base)]
    yield f"class {name}", members + bases, members if is_protocol else getattr(kind, "__abstractmethods__", ())
    for member in members:
        if inspect.isfunction(value := getattr(kind, member, None)) or inspect.ismethod(value):
            yield f"function {name}.{member}", *_parameters(value)
    if hasattr(kind, "_fields"):
        yield f"function {name}", *_parameters(kind)


def _is_public(kind):
    return kind.__module__ in (*MODULES, "builtins")


def _parameters(function):
    offers = []
    requires = []
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        offers.append(each.name)
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            offers.append(f"{each.name} at position {position}")
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            requires.append(each.name)
        elif isinstance(each.default, bool | int | float | str | tuple):
            offers.append(f"{each.name} = {each.default!r}")
    return offers, requires


if __name__ == "__main__":
    rows = [f"{json.dumps(name)}: {json.dumps(part)}" for name, part in sorted(describe().items())]
    sys.stdout.write("{\n" + ",\n".join(rows) + "\n}\n")
