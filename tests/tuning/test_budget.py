"""Time limits, on a clock that only the tried candidates move; and what effort scales."""

from types import SimpleNamespace

import numpy as np
import pytest

from ncca_scale import NCCACV
from ncca_scale.errors import InputError
from ncca_scale.estimators import tuned
from ncca_scale.runtime.progress import listening
from ncca_scale.tuning import budget
from ncca_scale.tuning.families import LINEAR, family_of
from ncca_scale.tuning.tuner import Tuner
from tests.dense import curved_pairs

pytestmark = pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
X, Y = curved_pairs(300)


@pytest.fixture
def clock(monkeypatch):
    clock, attempt = SimpleNamespace(now=1.0), Tuner._try
    clock.monotonic = lambda: clock.now

    def slowly(self, candidates, few_steps):
        clock.now += 0.1 * len(candidates)
        attempt(self, candidates, few_steps)

    monkeypatch.setattr(Tuner, "_try", slowly)
    for module in (budget, tuned):
        monkeypatch.setattr(module, "time", clock)
    return clock


def test_the_search_stops_in_time_and_says_what_it_left(clock):
    short = NCCACV(2, time_limit="6s").fit(X, Y)
    assert clock.now < 7
    assert short.info_["tuning"]["untried"]
    long, free = NCCACV(2, time_limit="2h").fit(X, Y), NCCACV(2).fit(X, Y)
    assert (long.best_params_, long.info_["tuning"]["untried"]) == (free.best_params_, [])
    assert len(short.cv_results_["score"]) < len(long.cv_results_["score"])


def test_a_leader_wins_though_time_runs_out_before_its_turn_on_more_rows(monkeypatch):
    spending = budget.Budget.spending

    def only_linear_on_the_last_rung(self, candidates, rung):
        late = [each for each in candidates if rung.is_last and family_of(each) != LINEAR]
        self.refused += [(each, rung.n_training) for each in late]
        return spending(self, [each for each in candidates if each not in late], rung)

    x = np.random.default_rng(0).standard_normal((19_000, 2))
    y = x**2 + 0.1 * np.random.default_rng(1).standard_normal(x.shape)
    monkeypatch.setattr(budget.Budget, "spending", only_linear_on_the_last_rung)
    model = NCCACV(1, time_limit="2h", effort=0.08).fit(x[:18_000], y[:18_000])
    assert len({each["n_rows"] for each in model.info_["tuning"]["results"]}) == 2
    assert model.score(x[18_000:], y[18_000:]) > 0.9  # No linear map correlates at all.


def test_a_refusal_names_a_limit_that_does(clock):
    with pytest.raises(InputError, match="Allow at least") as refusal:
        NCCACV(2, time_limit=0.01).fit(X, Y)
    assert clock.now == 1
    assert NCCACV(2, time_limit=int(str(refusal.value).split()[-2])).fit(X, Y).score(X, Y) > 0


@pytest.mark.parametrize("limit", ["soon", -1, "1.2.3m", True])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(InputError, match="time_limit"):
        NCCACV(2, time_limit=limit).fit(X, Y)


def test_progress_rises_to_a_fixed_total():
    events = []
    with listening(events.append):
        NCCACV(2, effort=0.25).fit(X, Y)
    done, totals = zip(*((e.done, e.total) for e in events if e.stage == "tune"), strict=True)
    assert ({*totals}, done[0], done[-1]) == ({100}, 0, 100)
    assert [*done] == sorted(done)
    assert len({*done}) > 8
