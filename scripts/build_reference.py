"""Write docs/reference.md from the docstrings of the public names.

python scripts/build_reference.py [--check]
"""

import argparse
import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import mlejax as mle  # noqa: E402
from mlejax._api.loaded import LoadedFit  # noqa: E402
from mlejax._inputs.design import Design  # noqa: E402
from mlejax._report.findings import CheckFinding, CheckReport  # noqa: E402
from mlejax._results.effects import Effects  # noqa: E402
from mlejax._results.predict import Prediction  # noqa: E402
from mlejax._results.rows import Influence  # noqa: E402
from mlejax._results.table import Table  # noqa: E402

# Classes that users receive and never construct. Those named in a return annotation are found.
RESULTS = [CheckFinding, CheckReport, Design, Effects, Influence, LoadedFit, Prediction, Table]
HEAD = """# API reference

Built from the docstrings by `python scripts/build_reference.py`; edit those, not this page.
Every name is under `import mlejax as mle`. The examples are run by `pytest`.
"""


def as_a_user_writes(example: str, prefix: str) -> str:
    """An example, which ran inside its own module, with the names that a user reaches."""
    example = re.sub(r">>> import mlejax as mle\n|, mlejax as mle", "", example)
    example = re.sub(r"from mlejax\._[\w.]+ import", "from mlejax import", example)
    prompt = re.compile(r"^(?:>>>|\.\.\.) (.*)", re.MULTILINE)
    nodes = list(ast.walk(ast.parse("\n".join(prompt.findall(example)))))
    bound = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    bound |= {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.alias)}
    bound |= {n.arg for n in nodes if isinstance(n, ast.arg)}
    homes = dict.fromkeys(mle.__all__, "mle")
    homes |= dict.fromkeys(getattr(mle, prefix.removeprefix("mle."), mle).__all__, prefix)

    def qualify(word: re.Match[str]) -> str:
        return f"{homes[word[0]]}.{word[0]}" if word[0] in homes.keys() - bound else word[0]

    words = re.compile(r""""[^"]*"|'[^']*'|(?<![\w.])\w+\b(?!=)""")
    return prompt.sub(lambda line: words.sub(qualify, line[0]), example)


def table(chunk: str) -> str:
    """A table between rules of equals signs, in Markdown."""
    rule, *rows = chunk.splitlines()
    starts = [found.start() for found in re.finditer("=+", rule)]
    spans = list(zip(starts, [*starts[1:], None], strict=True))
    cells = [["---" if row == rule else row[a:b].strip() for a, b in spans] for row in rows[:-1]]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def markdown(doc: str, prefix: str = "mle") -> str:
    """A docstring's sections as lists, and its examples as fenced blocks."""
    parts = []
    for chunk in re.split(r"\n\s*\n", inspect.cleandoc(doc)):
        title, _, rest = chunk.partition("\n")
        if re.fullmatch(r"(Args|Attributes):", title):
            items = re.split(r"\n(?=\S)", textwrap.dedent(rest))
            entries = (" ".join(item.split()).partition(": ") for item in items)
            parts.append("\n".join(f"- `{name}`: {text}" for name, _, text in entries))
            continue
        if re.fullmatch(r"(Returns|Raises|Examples?):", title):
            chunk = f"**{title}** " * (not title.startswith("Example")) + textwrap.dedent(rest)
        chunk = textwrap.dedent(chunk)
        if chunk.startswith("==="):
            parts.append(table(chunk))
        elif ">>> " in chunk:
            lead, prompt, rest = chunk.partition(">>> ")
            parts.append(f"{lead}```pycon\n{as_a_user_writes(prompt + rest, prefix)}\n```")
        elif chunk.startswith("``") and "\n    " in chunk:
            terms = (item.partition("\n") for item in re.split(r"\n(?=\S)", chunk))
            parts.append("\n".join(f"- {a}: {' '.join(b.split())}" for a, _, b in terms))
        else:
            parts.append(chunk)
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join(parts))


def signature(name: str, value: Any) -> str:
    """The call, without annotations."""
    try:
        found = inspect.signature(value)
    except (TypeError, ValueError):
        return ""
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    text = re.sub(r"mappingproxy\((.*?)\)", r"\1", f"{name}{inspect.Signature(plain)}")
    text = re.sub(r"<function (\w+) at \w+>", r"\1", text)
    return "```text\n" + textwrap.fill(text, 96, subsequent_indent="    ") + "\n```"


def is_ours(value: Any) -> bool:
    return getattr(value, "__module__", "").startswith("mlejax.")


def returned(value: Any) -> Iterator[type]:
    """The class of ours that a function is annotated to return."""
    kind = getattr(inspect.unwrap(value), "__annotations__", {}).get("return")
    if inspect.isclass(kind) and kind.__module__.startswith(
        ("mlejax._api", "mlejax._re", "mlejax._inputs")
    ):
        yield kind


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """The documented public methods and properties. A kind of `Fit` lists only what it adds."""
    seen = set(dir(mle.Fit)) if issubclass(kind, mle.Fit) and kind is not mle.Fit else set()
    found = []
    for base in filter(is_ours, kind.__mro__):
        for name, value in vars(base).items():
            usable = isinstance(value, property) or inspect.isfunction(value)
            if usable and value.__doc__ and not name.startswith("_") and name not in seen:
                seen.add(name)
                found.append((name, value))
    return iter(sorted(found, key=lambda pair: not isinstance(pair[1], property)))


def entry(name: str, value: Any, results: list[type], *, built: bool = True) -> Iterator[str]:
    prefix = name.rpartition(".")[0] or "mle"
    yield f"### {name}"
    if not inspect.isclass(value):
        results += returned(value)
    if built and value not in (mle.Fit, mle.Status):
        yield signature(name, value) if not _is_exception(value) else ""
    yield markdown(value.__doc__ or "", prefix)
    if value is mle.Status:
        yield ", ".join(f"`{member.name}` ({member.value})" for member in value) + "."
    elif inspect.isclass(value):
        for own, member in members(value):
            yield f"#### {name.removeprefix('mle.')}.{own}"
            if not isinstance(member, property):
                results += returned(member)
                yield signature(own, member)
            yield markdown(member.__doc__, prefix)


def _is_exception(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, Exception)


def listing(prefix: str, module: Any, results: list[type]) -> Iterator[str]:
    values = {name: getattr(module, name) for name in module.__all__}
    described = {n: v for n, v in values.items() if callable(v) and hasattr(v, "__name__")}
    constants = [n for n, v in values.items() if n not in described and not inspect.ismodule(v)]
    if constants:
        yield "Values: " + ", ".join(f"`{name}`" for name in constants) + "."
    for name in sorted(described, key=lambda name: (name[0].isupper(), name)):
        yield from entry(f"{prefix}.{name}", described[name], results)


def build() -> str:
    results, spaces = list(RESULTS), [n for n in mle.__all__ if inspect.ismodule(getattr(mle, n))]
    titles = ["Functions and classes", *(f"mle.{name}" for name in spaces), "Results"]
    links = (f"[{t}](#{t.lower().replace('.', '').replace(' ', '-')})" for t in titles)
    parts = [HEAD.rstrip(), " · ".join(links), f"## {titles[0]}", *listing("mle", mle, results)]
    for name in spaces:
        module = getattr(mle, name)
        parts += [f"## mle.{name}", markdown(module.__doc__, f"mle.{name}")]
        parts += listing(f"mle.{name}", module, results)
    parts += ["## Results", "Functions return these objects. They are not built directly."]
    public = [getattr(mle, name) for name in mle.__all__]
    for kind in sorted({kind for kind in results if kind not in public}, key=lambda k: k.__name__):
        parts += entry(kind.__name__, kind, [], built=False)
    return "\n\n".join(filter(None, parts)) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--check", action="store_true", help="fail if the page is out of date")
    page, check, text = ROOT / "docs" / "reference.md", parser.parse_args().check, build()
    if not check:
        page.write_text(text, encoding="utf-8")
    elif not page.exists() or page.read_text(encoding="utf-8") != text:
        sys.exit("docs/reference.md is out of date. Run python scripts/build_reference.py.")


if __name__ == "__main__":
    main()
