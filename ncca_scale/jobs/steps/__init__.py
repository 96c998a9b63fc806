"""The steps that commands and job files are made of: a file each, and a line in `STEPS`."""

from ncca_scale.jobs.steps.base import JobSettings, Step, run_step  # noqa: F401
from ncca_scale.jobs.steps.export import Export
from ncca_scale.jobs.steps.fit import Fit, Tune
from ncca_scale.jobs.steps.inbox import Inbox
from ncca_scale.jobs.steps.report import Report
from ncca_scale.jobs.steps.revise import Compact, Update
from ncca_scale.jobs.steps.score import Score
from ncca_scale.jobs.steps.transform import Transform
from ncca_scale.jobs.steps.uses import Explain, Joint, Match, PairScores, Predict

STEPS: dict[str, tuple[type[Step], ...]] = {
    "fit": (Fit,),
    "tune": (Tune,),
    "score": (Score,),
    "embed": (Transform, Inbox),
    "predict": (Predict,),
    "joint": (Joint,),
    "match": (Match,),
    "pair-scores": (PairScores,),
    "explain": (Explain,),
    "compact": (Compact,),
    "update": (Update,),
    "export": (Export,),
    "report": (Report,),
}
"""A job file's tables, in the order in which they run. A table's keys choose among its classes."""
