"""The tutorial's code, run as it is written."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
from sklearn.metrics import r2_score

TEXT = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()


def test_the_tutorial_runs_and_says_what_is_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall("```(python|sh)\n(.*?)```", TEXT, re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            subprocess.run([sys.executable, "-m", "ncca_scale", *shlex.split(line)[1:]], check=True)
    model, worst = names["model"], names["worst"]
    assert min(model.info_["held_out"]["total"], model.score(names["mean"], worst)) > 3.7
    predicted = pd.read_csv("predicted.csv", index_col="id")
    assert r2_score(worst, predicted.loc[worst.index, worst.columns]) > 0.8
    assert "malignant" in Path("report.html").read_text()
