"""Exported names keep their signatures, and commands keep their options."""

import argparse
import inspect

import pytest

import shred_edge
from testkit.surface import ANY, REQUIRED, broken_promises, key_types


def describe_function(function):
    parameters, required = {}, []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name, kind = parameter.name, parameter.kind
        if kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            parameters["*" if kind == parameter.VAR_POSITIONAL else "**"] = {}
            continue
        parameters[name] = {}
        if kind != parameter.KEYWORD_ONLY:
            parameters[name]["position"] = position
        if kind != parameter.POSITIONAL_ONLY:
            parameters[name]["by keyword"] = True
        if parameter.default is parameter.empty:
            required.append(name)
        else:
            parameters[name]["default"] = repr(parameter.default)
    return {"parameters": parameters, REQUIRED: required}


def describe_class(cls):
    """Its constructor is left out: users call `Controller.load`, and write their own for a plant."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("shred_")]
    declared = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    members, required = {}, set(getattr(cls, "__abstractmethods__", ()))
    for name in (name for name in declared if not name.startswith("_")):
        if not hasattr(cls, name):
            members[name] = {"kind": "attribute"}
            required.add(name)
        elif callable(member := getattr(cls, name)):
            members[name] = {"kind": "method", **describe_function(member)}
        elif hasattr(member, "__get__"):
            members[name] = {"kind": "attribute"}
        else:
            members[name] = {"kind": "attribute", "default": repr(member)}
    bases = [
        base.__name__ for base in cls.__mro__[1:-1] if base not in ours or base.__name__ in shred_edge.__all__
    ]
    return {"bases": bases, "members": members, REQUIRED: sorted(required)}


def describe(exported):
    if inspect.isclass(exported):
        return describe_class(exported)
    return describe_function(exported) if callable(exported) else {}


def test_exported_names_keep_their_signatures_and_members(snapshot):
    snapshot("python").check({name: describe(getattr(shred_edge, name)) for name in shred_edge.__all__})


def parser_for(cli, *words):
    """The parser that `shred-edge` builds for these words, caught as it is about to read them."""

    class Caught(BaseException):
        pass

    def catch(parser, *_, **__):
        raise Caught(parser)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_known_args", catch)
        with pytest.raises(Caught) as caught:
            cli(*words)
    return caught.value.args[0]


def commands_of(parser):
    return next(action.choices for action in parser._actions if action.nargs == argparse.PARSER)


def describe_parser(parser):
    """A positional argument is known by its position, since a user never types its name."""
    arguments, required = {}, []
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._HelpAction | argparse._SubParsersAction):
            continue
        described = {"nargs": "one" if action.nargs is None else action.nargs}
        if action.nargs != 0:
            described["choices"] = list(action.choices) if action.choices else ANY
        if isinstance(action, argparse._AppendAction):
            described["repeatable"] = True
        names = action.option_strings or [f"positional {positionals.index(action) + 1}"]
        if action.required:
            required.append(names[0])
        else:
            described["default"] = str(action.default)
        arguments |= dict.fromkeys(names, described)
    return {"arguments": arguments, REQUIRED: required}


def test_commands_keep_their_options(cli, snapshot):
    top = parser_for(cli)
    parsers = {name: commands_of(parser_for(cli, name))[name] for name in commands_of(top)}

    snapshot("options").check(
        {name: describe_parser(p) for name, p in {"shred-edge": top, **parsers}.items()}
    )


def released(data, out=None, *, seed=0): ...


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda data, out=None, more=1, *, seed=0, other=2: ..., None),
        (lambda data=None, out=None, seed=0: ..., None),
        (lambda data, out=None: ..., "parameters: seed was removed or renamed"),
        (lambda data, out=None, *, seed=1: ..., "seed > default: was 0, and is now 1"),
        (lambda data, out=None, *, seed=0, other: ..., "other is newly required"),
        (lambda data, more=1, out=None, *, seed=0: ..., "out > position: was 1, and is now 2"),
        (lambda data, *, out=None, seed=0: ..., "out: position was removed or renamed"),
        (lambda data, /, out=None, *, seed=0: ..., "data: by keyword was removed or renamed"),
    ],
)
def test_a_signature_may_only_grow(function, complaint):
    broken = list(broken_promises(describe(released), describe(function), "f"))

    assert [complaint in sentence for sentence in broken] == ([True] if complaint else [])


@pytest.mark.parametrize(
    ("result", "complaint"),
    [
        ({"rows": [{"step": 1.5, "more": 1}], "reason": "late"}, None),
        ({"rows": [{"tick": 1}], "reason": None}, "rows[].step was removed or renamed"),
        ({"rows": [{"step": "1"}], "reason": None}, "rows[].step: was number, and is now string"),
        ({"rows": [{"step": 1}]}, "reason was removed or renamed"),
    ],
)
def test_a_result_may_only_grow(result, complaint):
    broken = list(broken_promises(key_types({"rows": [{"step": 1}], "reason": None}), key_types(result), "r"))

    assert [complaint in sentence for sentence in broken] == ([True] if complaint else [])
