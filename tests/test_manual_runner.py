"""The script that runs the manual fails when a page is wrong."""

import pathlib
import subprocess
import sys

SCRIPT = pathlib.Path(__file__).parents[1] / "scripts" / "run_manual.py"
PAGE = """
```python
value = 1.2345
```
<!-- not run: it would fail -->
```python
1 / 0
```
```sh
not python
```
```python
print("value", value)
```
<!-- output -->
```text
value  1.234
```
"""


def run(page, *flags):
    return subprocess.run([sys.executable, SCRIPT, page, *flags], capture_output=True, text=True)


def test_blocks_run_in_order_and_outputs_are_compared(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    assert run(page).returncode == 0
    page.write_text(PAGE.replace("1.2345", "7"))
    assert "now prints" in run(page).stderr
    assert run(page, "--update").returncode == 0 and "value 7\n```" in page.read_text()
    page.write_text(PAGE.replace("not run", "remark"))
    failed = run(page)
    assert failed.returncode == 1 and "line 7" in failed.stderr
