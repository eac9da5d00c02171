"""Writes the references for the commands and the Python API, from the help texts and the docstrings.

`make docs` runs it. On each page, the text above `MARKER` is written by hand, and the rest by this script.
"""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import shred_edge
from shred_edge.cli.main import COMMANDS, build_parser

MARKER = "<!-- The rest of this page is generated: edit the source, and run `make docs`. -->"
SECTION = re.compile(r"(Args|Attributes|Returns|Raises):")
ENTRY = re.compile(r"    (\*{0,2}[\w, ]+): (.*)")


def commands() -> Iterator[str]:
    """The paragraphs of the command reference."""
    yield "| Command | What it does |\n| --- | --- |\n" + "\n".join(
        f"| [`{name}`](#{name}) | {summary} |" for name, summary in COMMANDS.items()
    )
    for name in COMMANDS:
        (subparsers,) = (action for action in build_parser(name)._actions if action.nargs == argparse.PARSER)
        parser = subparsers.choices[name]
        actions = [action for action in parser._actions if action.dest not in ("help", "json")]
        needed = [spelling(action) for action in actions if action.required or not action.option_strings]
        yield f"## {name}\n\n{parser.description}"
        yield f"```text\n{' '.join(['shred-edge', name, *needed])}\n```"
        yield "| Argument | Meaning |\n| --- | --- |\n" + "\n".join(map(option_row, actions))


def spelling(action: argparse.Action) -> str:
    """How an argument is typed, such as `--out DIR` or `DATA...`."""
    value = str(action.metavar or "|".join(map(str, action.choices or [])) or action.dest.upper())
    shapes = {0: "", "?": f"[{value}]", "+": f"{value}...", "*": f"[{value}...]"}
    return " ".join([*action.option_strings[-1:], shapes.get(action.nargs, value)]).strip()


def option_row(action: argparse.Action) -> str:
    meaning = action.help % vars(action)
    return "| `{}` | {} |".format(*(cell.replace("|", r"\|") for cell in (spelling(action), meaning)))


def python_api() -> Iterator[str]:
    """The paragraphs of the Python reference: functions, then classes, then exceptions."""
    exported = {name: getattr(shred_edge, name) for name in shred_edge.__all__}
    functions = {name: value for name, value in exported.items() if not inspect.isclass(value)}
    for name, function in functions.items():
        yield f"## {name}\n\n```python\nshred_edge.{name}{signature(function)}\n```"
        yield markdown(function)
    classes = [value for name, value in exported.items() if name not in functions]
    for cls in sorted(classes, key=lambda cls: (issubclass(cls, Exception), len(cls.__mro__))):
        yield f"## {cls.__name__}"
        yield markdown(cls)
        for name, member in vars(cls).items():
            if name.startswith("_"):
                continue
            if isinstance(member, property):
                yield f"### `{cls.__name__}.{name}`\n\n{markdown(member)}"
            elif inspect.isroutine(member):
                method = getattr(cls, name)
                yield f"### `{cls.__name__}.{name}{signature(method)}`\n\n{markdown(method)}"


def signature(function: Callable[..., Any]) -> str:
    """The parameters and their defaults, without `self` or annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def markdown(documented: object) -> str:
    """A docstring, with its Args, Attributes, Returns and Raises sections as lists."""
    lines, in_section = [], False
    for line in inspect.getdoc(documented).splitlines():
        if heading := SECTION.fullmatch(line):
            lines += [f"**{heading[1]}**", ""]
            in_section = True
        elif in_section and (entry := ENTRY.fullmatch(line)) and " " not in entry[1].replace(", ", ""):
            lines.append(f"- `{entry[1]}`: {entry[2]}")
        elif in_section and line.startswith(" "):
            lines.append(f"  {line.strip()}" if line.startswith(" " * 8) else line.strip())
        else:
            lines.append(line)
            in_section = in_section and not line
    return "\n".join(lines)


def pages() -> dict[Path, str]:
    """What each page should hold."""
    generated = {}
    for name, paragraphs in ("cli.md", commands()), ("python.md", python_api()):
        path = Path(__file__).with_name(name)
        introduction, _ = path.read_text(encoding="utf-8").split(MARKER)
        generated[path] = "\n\n".join([introduction + MARKER, *paragraphs]) + "\n"
    return generated


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
