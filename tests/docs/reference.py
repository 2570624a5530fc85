"""The Python reference: each name that `replnode.harness` exports, with its docstrings.

Signatures are read from the source, so they come out the same on every Python version.
"""

import ast
import inspect
import itertools
import textwrap

from replnode import harness
from replnode.harness import pytest_plugin
from replnode.harness.waiting import DEFAULT_TIMEOUT_S

FIXTURES = ("replnode_cluster", "replnode_shared_cluster")
FIRST = ("Cluster", "Node", "Clients", "Link", "Faults")
_LINE_WIDTH = 96


def render():
    names = [*FIRST, *sorted(set(harness.__all__) - set(FIRST), key=str.lower)]
    index = ", ".join(f"[`{name}`](#{name.lower()})" for name in (*FIXTURES, *names))
    sections = [_fixture(name) for name in FIXTURES] + [_section(name) for name in names]
    return "\n\n".join([index, *sections]) + "\n"


def undocumented():
    """The exported names, and their methods, that have no docstring."""
    for name in harness.__all__:
        exported = getattr(harness, name)
        if not ast.get_docstring(_definition(exported)):
            yield name
        for member in _methods(exported) if inspect.isclass(exported) else ():
            if not ast.get_docstring(member):
                yield f"{name}.{member.name}"


def _definition(exported):
    return ast.parse(textwrap.dedent(inspect.getsource(exported))).body[0]


def _fixture(name):
    module = ast.parse(inspect.getsource(pytest_plugin))
    (function,) = (node for node in module.body if getattr(node, "name", None) == name)
    return f"## {name}\n\nThis is a pytest fixture. {ast.get_docstring(function)}"


def _section(name):
    exported = getattr(harness, name)
    definition = _definition(exported)
    if not inspect.isclass(exported):
        return _paragraphs(
            f"## {name}", _signature(name, definition), ast.get_docstring(definition)
        )
    constructor = next((f for f in _functions(exported) if f.name == "__init__"), None)
    bases = [base.__name__ for base in exported.__bases__ if issubclass(base, Exception)]
    # A class that takes private collaborators is handed out by a method, and never built by users.
    is_built_by_users = constructor and name in ("Client", "Cluster", "Node", "Tap")
    return _paragraphs(
        f"## {name}",
        is_built_by_users and _signature(name, constructor),
        ast.get_docstring(definition),
        bases and f"It is a kind of {' and of '.join(f'`{base}`' for base in bases)}.",
        "\n".join(_attributes(definition.body, constructor)),
        *(_method(name, method) for method in _methods(exported)),
    )


def _functions(exported):
    """Its own and those that it inherits from our classes, each name once."""
    found = {}
    for each in exported.__mro__:
        if each.__module__.startswith("replnode."):
            for node in _definition(each).body:
                if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                    found.setdefault(node.name, node)
    return found.values()


def _methods(exported):
    return [function for function in _functions(exported) if not function.name.startswith("_")]


def _method(owner, function):
    is_property = any("property" in ast.unparse(each) for each in function.decorator_list)
    declaration = (
        f"```python\n{function.name}: {_annotation(function.returns)}\n```"
        if is_property
        else _signature(function.name, function)
    )
    return _paragraphs(f"### {owner}.{function.name}", declaration, ast.get_docstring(function))


def _attributes(class_body, constructor):
    """A dataclass's fields and a constructor's public attributes, with the text under each."""
    statements = [*class_body, *(constructor.body if constructor else ())]
    for statement, following in itertools.pairwise([*statements, None]):
        if isinstance(statement, ast.AnnAssign):
            target, kind = statement.target, f": {_annotation(statement.annotation)}"
        elif isinstance(statement, ast.Assign):
            target, kind = statement.targets[0], ""
        else:
            continue
        for each in target.elts if isinstance(target, ast.Tuple) else [target]:
            name = ast.unparse(each)
            if statement not in class_body and not name.startswith("self."):
                continue
            if (name := name.removeprefix("self.")).isidentifier() and not name.startswith("_"):
                note = getattr(getattr(following, "value", None), "value", None)
                is_note = isinstance(following, ast.Expr) and isinstance(note, str)
                yield f"- `{name}{kind}`" + (f". {' '.join(note.split())}" if is_note else "")


def _signature(name, function):
    arguments = function.args
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    parts = [
        _parameter(argument, default)
        for argument, default in zip(positional, defaults, strict=True)
        if argument.arg not in ("self", "cls")
    ]
    if arguments.vararg or arguments.kwonlyargs:
        parts.append("*" + (_parameter(arguments.vararg) if arguments.vararg else ""))
    parts += map(_parameter, arguments.kwonlyargs, arguments.kw_defaults)
    parts += [f"**{_parameter(arguments.kwarg)}"] if arguments.kwarg else []
    returns = "" if function.name == "__init__" else f" -> {_annotation(function.returns)}"
    line = f"{name}({', '.join(parts)}){returns}"
    if len(line) > _LINE_WIDTH:
        line = f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){returns}"
    return f"```python\n{line}\n```"


def _parameter(argument, default=None):
    text = f"{argument.arg}: {_annotation(argument.annotation)}"
    if isinstance(default, ast.Name) and default.id == "DEFAULT_TIMEOUT_S":
        return f"{text} = {DEFAULT_TIMEOUT_S}"
    return text if default is None else f"{text} = {ast.unparse(default)}"


def _annotation(node):
    is_quoted = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return node.value if is_quoted else ast.unparse(node)


def _paragraphs(*parts):
    return "\n\n".join(filter(None, parts))
