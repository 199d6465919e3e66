"""Run the Python blocks of README.md and docs/*.md, and every program in examples/.

    python scripts/run_manual.py [--update] [FILE ...]

Each file runs in a process and a scratch folder of its own, and a page's blocks share one
namespace. In a page:

- a block after the line ``<!-- not run -->`` (or ``<!-- not run: why -->``) is left out;
- a block after ``<!-- output -->`` holds what the Python block before it prints, and the two must
  agree, numbers to three digits;
- a picture that directly follows a Python block is that block's figure.

``--update`` rewrites those outputs and pictures.
"""

import argparse
import contextlib
import io
import math
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^(?P<skip> *<!-- *not run\b.*?-->\s*)?^(?P<indent> *)```(?P<language>\w*)\n"
    r"(?P<code>(?:.*\n)*?)(?P=indent)```$"
    r"(?:\s*<!-- output -->\s*```text\n(?P<output>(?:.*\n)*?)```$)?"
    r"(?:\s*!\[.*\]\((?P<picture>.*\.png)\))?",
    re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")


def agree(printed: str, shown: str) -> bool:
    """Whether two outputs differ only in spacing, counts of steps and the last digits."""
    first, second = (
        NUMBER.split(re.sub(r"\d+ steps?|-{3,}", "", text)) for text in (printed, shown)
    )
    return len(first) == len(second) and all(
        math.isclose(float(a), float(b), rel_tol=1e-3, abs_tol=1e-9)
        if at % 2
        else a.split() == b.split()
        for at, (a, b) in enumerate(zip(first, second, strict=True))
    )


def run_page(page: Path, update: bool) -> None:
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    done, kept = "", 0  # The updated page, as far as `text[:kept]`.
    for block in BLOCK.finditer(text):
        if block["language"] != "python" or block["skip"]:
            continue
        # Blank lines in front give tracebacks the page's own line numbers.
        line = text.count("\n", 0, block.start("code"))
        code = compile("\n" * line + textwrap.dedent(block["code"]), str(page), "exec")
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(code, namespace)
        printed = "".join(f"{row.rstrip()}\n" for row in stream.getvalue().splitlines())
        if block["output"] is not None:
            if not (update or agree(printed, block["output"])):
                sys.exit(f"{page}:{line}: the block now prints\n{printed}Run with --update.")
            if update:
                done, kept = (
                    done + text[kept : block.start("output")] + printed,
                    block.end("output"),
                )
                page.write_text(done + text[kept:], encoding="utf-8")
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            if block["picture"]:
                target = page.parent / block["picture"] if update else io.BytesIO()
                pyplot.gcf().savefig(target, dpi=80, metadata={"Software": None})
            pyplot.close("all")


def run_apart(path: Path, update: bool) -> bool:
    """Whether `path` runs to its end."""
    command = [str(path)] if path.suffix == ".py" else [__file__, "--here", str(path)]
    command += ["--update"] * (update and path.suffix != ".py")
    search = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": search, "PYTHONUTF8": "1"}
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, *command], cwd=folder, env=environment, capture_output=True
        )
    verdict = "FAILED" if done.returncode else "ok"
    print(
        f"{verdict:6} {time.perf_counter() - started:5.0f} s  {os.path.relpath(path)}", flush=True
    )
    if done.returncode:
        print(done.stderr.decode(errors="replace"), file=sys.stderr)
    return not done.returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("files", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--update", action="store_true", help="rewrite outputs and pictures")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        return run_page(arguments.files[0], arguments.update)
    files = [path.resolve() for path in arguments.files] or [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("examples/*.py")),
    ]
    files = [f for f in files if f.suffix == ".py" or "```python" in f.read_text(encoding="utf-8")]
    with ThreadPoolExecutor(2) as pool:  # Tracing, which takes most of the time, uses one core.
        failures = sum(not ran for ran in pool.map(lambda f: run_apart(f, arguments.update), files))
    sys.exit(f"{failures} of {len(files)} files failed." if failures else 0)


if __name__ == "__main__":
    main()
