"""The Python examples of the README and of the pages on settings, stores and results run as written."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("page", "check"),
    [
        ("README.md", "abs(result.draws['k'].mean() - 0.3) < 0.02"),
        pytest.param("docs/settings.md", "result.draws['x'].shape[1] == 2", marks=pytest.mark.slow),
        (
            "docs/stores.md",
            "short.verdict.status == 'unverified' and result.stats.model_calls < first.stats.model_calls",
        ),
        ("docs/results.md", "(x == result.draws['x']).all()"),
    ],
)
def test_the_examples_run(page, check, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    script = "\n".join([*blocks, "assert result.verdict.status == 'verified'", f"assert {check}"])
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
