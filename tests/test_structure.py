"""Rules of the design that no result shows."""

import ast

from support import ROOT

PACKAGE = ROOT / "jaxme"
SOURCES = {p.relative_to(PACKAGE).as_posix(): p.read_text("utf-8") for p in PACKAGE.rglob("*.py")}


def readers(expression):
    """The files outside settings/ that read an attribute."""
    return [
        name
        for name, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute) and ast.unparse(node).endswith(expression)
        if not name.startswith("settings/")
    ]


def test_callers_ask_what_they_need_and_not_which_model_it_is():
    assert readers(".is_dilepton") == []
    assert readers("showers.enabled") == ["detector/responses.py"]


def test_no_process_has_a_private_member_to_override():
    from jaxme.processes.interface import Process
    from jaxme.processes.production import Production, Slotted
    from jaxme.processes.reaction import Reaction

    members = [name for kind in (Process, Production, Slotted, Reaction) for name in vars(kind)]
    assert {name for name in members if name[0] == "_" and name[1] != "_"} <= {"_abc_impl"}
