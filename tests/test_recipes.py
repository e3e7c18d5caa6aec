"""``test_docs.py`` runs the recipes, which check their own results. Here is what it cannot do."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text()
RECIPES = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def test_each_recipe_is_a_short_and_whole_program():
    assert len(RECIPES) == PAGE.count("\n## ")
    assert max(len(code.splitlines()) for code in RECIPES) < 30
    assert all("import torchmra as mra" in code for code in RECIPES)


@pytest.mark.slow
def test_the_sweep_shows_that_the_smooth_prior_helps(tmp_path):
    words = re.search(r"^python (smooth.py .*)", PAGE, re.MULTILINE)[1].split()
    (tmp_path / "smooth.py").write_text(RECIPES[-1])
    output = subprocess.check_output([sys.executable, *words], cwd=tmp_path, text=True)
    plain, smooth = map(float, re.findall(r"relative error (.*)", output))
    assert smooth < min(0.7 * plain, 0.1)
    assert len(list(tmp_path.glob("multirun/**/events.*"))) == 2
