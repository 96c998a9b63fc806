"""Around NCCA's mathematics: the search space, the retry for outliers, and the checks."""

from dataclasses import dataclass, replace

from ncca_scale.fitting import checks
from ncca_scale.fitting.description import Fit, Learned
from ncca_scale.fitting.graphs import Neighborhoods, smoothed
from ncca_scale.fitting.significance import significance
from ncca_scale.methods.cca import shared_space
from ncca_scale.methods.coupling import AT_SCALE, THOROUGH
from ncca_scale.methods.ncca import Settings, ncca
from ncca_scale.runtime.job import stage
from ncca_scale.runtime.plan import Problem

_NEARLY_APART = 0.9


@dataclass(frozen=True)
class NCCAMethod:
    neighborhoods: Neighborhoods
    balance: bool
    assemble: bool
    keep_operator: bool
    significance: bool
    space: str
    space_power: float

    def needs(self, problem: Problem) -> Problem:
        return replace(self.neighborhoods.needs(problem), assembled=self.assemble)

    def in_space(self, fit: Fit) -> Fit:
        return _among_variates(fit, self.space_power) if self.space == "cca" else fit

    def learn(self, fit: Fit) -> Learned:
        fit = self.in_space(fit)
        graphs, kernels = self.neighborhoods.graphs(fit), self.neighborhoods.kernels(fit.n_rows)
        settings = Settings(fit.n_components, kernels, self.balance, self.assemble)
        effort = AT_SCALE if fit.plan.is_large else THOROUGH
        found = ncca(graphs, settings, effort, fit.seed)

        # Under a fixed bandwidth an outlier weights only itself. A pair that does so in both views
        # is nearly a graph component of its own, and takes a singular value near 1.
        supports, handful = checks.supports(found.extensions), checks.handful(kernels, fit.n_rows)
        collapsed = (supports < handful) & (found.spectrum.values > _NEARLY_APART)
        if collapsed.any() and self.balance and any(k.bandwidth != "adaptive" for k in kernels):
            fit.job.warn(
                f"{collapsed.sum()} of the components were localised on outlying rows, so the fit "
                "was repeated with each row's bandwidth at least half the distance to its last "
                "neighbour."
            )
            floored = tuple(replace(kernel, floored=True) for kernel in kernels)
            found = ncca(graphs, replace(settings, kernels=floored), effort, fit.seed)
            supports = checks.supports(found.extensions)

        values = found.spectrum.values
        learned = smoothed(values, dict(zip(fit.views, found.extensions, strict=True)))
        learned.info.update(checks.check_connected(found.extensions) | checks.check_solution(found))
        checks.check_spread(supports < handful / 2)
        if self.significance:
            learned.info.update(significance(found.s, values, fit.seed))
        if self.keep_operator and found.s.formed:
            learned.arrays.update(found.s.formed.arrays)
        return replace(learned, reduced=fit.views)


@stage("reduce")
def _among_variates(fit: Fit, power: float) -> Fit:
    x, y = fit.rows
    maps = dict(zip(fit.views, shared_space(x, y, fit.n_components, power), strict=True))
    return replace(
        fit,
        views={name: view.then(maps[name]) for name, view in fit.views.items()},
        unpaired={name: (rows @ maps[name]).stored() for name, rows in fit.unpaired.items()},
    )
