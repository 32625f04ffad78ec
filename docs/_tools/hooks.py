"""Fills the reference pages from the code when MkDocs builds them, so that they cannot fall behind it."""

import inspect
import os
import re
from importlib import import_module

from ndae._cli.parser import build_parser


def on_page_markdown(markdown, **context):
    markdown = re.sub(r"<!-- commands -->", lambda _: commands(), markdown)
    return re.sub(r"<!-- api (\S+) -->", lambda found: api(found[1]), markdown)


def commands():
    os.environ["COLUMNS"] = "90"
    return "\n".join(f"## {name}\n\n```text\n{parser.format_help()}```\n" for name, parser in build_parser()[1].items())


def api(name):
    """The reference of one package. A name that it takes from another package is a link to that one's page."""
    package = import_module(name)
    members = {key: getattr(package, key) for key in package.__all__}
    defined = [member for member in members.values() if callable(member)]
    native = [member for member in defined if member.__module__.partition(".")[0] == name.partition(".")[0]]
    lines = [package.__doc__.partition("\n")[0]]
    for title, is_one in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        if entries := [f"::: {path_of(member)}" for member in native if is_one(member)]:
            lines += [f"## {title}", *entries]
    if constants := [f"- `{key} = {member!r}`" for key, member in members.items() if not callable(member)]:
        lines += ["## Constants", *constants]
    if links := [f"[`{member.__name__}`][{path_of(member)}]" for member in defined if member not in native]:
        lines += ["## From the other packages", f"`{name}` also offers {', '.join(links)}."]
    return "\n\n".join(lines)


def path_of(member):
    return f"{member.__module__}.{member.__name__}"
