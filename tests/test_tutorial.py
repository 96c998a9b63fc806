"""The tutorial's code, run as it is written."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

TEXT = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()


def blocks(language):
    return "".join(re.findall(f"```{language}\n(.*?)```", TEXT, re.DOTALL))


def test_the_tutorial_runs_and_says_what_is_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    exec(blocks("python"), names)
    assert names["nonlinear_correlations"].min() > 0.95
    assert names["linear_correlations"].max() < 0.5
    assert Path("embedding.csv").read_text().splitlines()[1].strip('"').startswith("2400")
    for line in blocks("sh").splitlines():
        subprocess.run([sys.executable, "-m", "ncca_scale", *shlex.split(line)[1:]], check=True)
    assert Path("report.html").exists()
