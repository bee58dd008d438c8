"""The PyMC model behind an lt.Model, and its step methods."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from lifetest._arguments import Array
from lifetest._pymc_priors import PymcPrior
from lifetest.errors import DataError
from lifetest.families.distributions import formula
from lifetest.families.ranges import Range
from lifetest.likelihoods.observed import LifeTest
from lifetest.likelihoods.prior_variables import TRANSFORMS, prior_variable
from lifetest.likelihoods.removals import RandomRemovals
from lifetest.priors import Gamma, Prior
from lifetest.samplers.model_steps import Gibbs, ModelImportanceResampling, ModelMetropolisHastings
from lifetest.samplers.schemes import exact_proposal, paper_proposal
from lifetest.samplers.steps import ImportanceResampling, MetropolisHastings
from lifetest.samplers.target import Target
from lifetest.samplers.whitening import Whitening, whitening
from lifetest.symbolic.tensors import as_double

if TYPE_CHECKING:
    from lifetest.models.model import Model


@dataclass
class Built:
    model: Model
    pymc: Any
    members: dict[Any, list[int]] = field(default_factory=dict)  # of each free variable
    exact: dict[int, Prior] = field(default_factory=dict)  # the conditionals known in closed form
    white: Whitening = field(init=False)
    terms: int = 0

    def steps(self, method: str, proposal: str) -> list[Any]:
        if len(self.pymc.basic_RVs) + len(self.pymc.potentials) != self.terms:
            raise DataError(
                "Variables have been added to model.to_pymc(), which these steps would ignore. "
                "Use lt.MetropolisHastings() or lt.ImportanceResampling() instead."
            )
        conjugate = [rv for rv, own in self.members.items() if own[0] in self.exact]
        rest = [rv for rv in self.members if rv not in conjugate]
        steps = []
        if rest and method != "gibbs":
            steps.append(self._chain_step(rest, method, proposal))
        if conjugate:
            conditionals = [self.exact[i] for rv in conjugate for i in self.members[rv]]
            steps.append(Gibbs(*self._described(conjugate), conditionals, model=self.pymc))
        if not steps:
            raise DataError(
                "No parameter of this model has a conjugate prior, so there is no Gibbs step."
            )
        return steps

    def _described(self, variables: list[Any]) -> tuple[list[Any], list[tuple[int, ...]]]:
        shapes = [(len(self.members[rv]),) * rv.ndim for rv in variables]
        return [self.pymc.rvs_to_values[rv] for rv in variables], shapes

    def _chain_step(self, variables: list[Any], method: str, proposal: str) -> Any:
        order = [i for rv in variables for i in self.members[rv]]
        targets = [target for target in self.model._targets if exact_proposal(target) is None]
        if any(isinstance(prior, PymcPrior) for prior in self.model._priors):
            for target in targets if proposal == "paper" else ():
                paper_proposal(target, method)
            generic = MetropolisHastings if method == "metropolis" else ImportanceResampling
            return generic(variables, model=self.pymc)
        places = [
            [order.index(t.likelihood.block.parameters[i]) for i in t.objective.unknowns]
            for t in targets
        ]
        kind = ModelMetropolisHastings if method == "metropolis" else ModelImportanceResampling
        return kind(
            *self._described(variables),
            targets,
            places,
            self.white.take(order),
            proposal,
            model=self.pymc,
        )


def build(model: Model) -> Built:
    layout, data = model._layout, model.data
    built = Built(
        model,
        pm.Model(
            coords={dim: owners for _, dim, owners in layout.variables.values() if dim}, model=None
        ),
    )
    starts = model._gather([_start(target) for target in model._targets])[:, 0]
    multipliers: dict[int, tuple[Target, int]] = {}
    for target in model._targets:
        own, objective = target.likelihood.block.parameters, target.objective
        for local, shape in zip(objective.collapsed, objective.shapes[:, 0], strict=True):
            multipliers[own[local]] = target, local
            built.exact[own[local]] = Gamma(shape, 1.0)
        if not target.likelihood.block.components and (exact := exact_proposal(target)):
            built.exact[own[0]] = exact.parts[0]

    # A name is one vector if its priors allow; otherwise scalars, which a Deterministic joins.
    groups: list[tuple[str, list[int], str | None]] = []
    for name, (members, dim, _) in layout.variables.items():
        priors = [model._priors[i] for i in members]
        kinds = {
            (getattr(p, "distribution", type(p)), i in multipliers)
            for i, p in zip(members, priors, strict=True)
        }
        groups += (
            [(name, members, dim)]
            if len(kinds) == 1
            else [(f"{name}_{k}_part", [i], None) for k, i in enumerate(members)]
        )
    groups.sort(key=lambda group: group[1][0] in multipliers)
    stages = {i: stage for stage, (_, members, _) in enumerate(groups) for i in members}
    native = not any(isinstance(prior, PymcPrior) for prior in model._priors)
    built.white = white = whitening(model._targets * native, [stages[i] for i in sorted(stages)])
    tensors: dict[int, Any] = {}
    with built.pymc:
        for name, members, dim in groups:
            priors = [model._priors[i] for i in members]
            if isinstance(priors[0], PymcPrior):
                variable = _pymc_variable(name, priors[0], starts[members], dim)
            else:
                # Times its rate, a multiplier has one gamma posterior wherever the others are.
                shifts = [
                    -_log_rate(*multipliers[i], tensors)
                    if i in multipliers
                    else _shift(white, i, layout.ranges, tensors)
                    for i in members
                ]
                variable = prior_variable(
                    name, priors, dim, starts[members], shifts, white.scale[members]
                )
            built.members[variable] = members
            tensors.update({i: variable[k] if dim else variable for k, i in enumerate(members)})
        for name, (members, dim, _) in layout.variables.items():
            if name not in built.pymc.named_vars:
                pm.Deterministic(name, pt.stack([tensors[i] for i in members]), dims=dim)
        removals = (
            RandomRemovals("removal counts", tensors[len(tensors) - 1], data=data)
            if layout.binomial
            else None
        )
        dists = [
            f.distribution.dist(*layout.values_of(k, tensors))
            for k, f in enumerate(layout.families)
        ]
        if len(set(layout.families)) == 1 and not layout.fixed:
            dists = layout.families[0].distribution.dist(
                *map(built.pymc.__getitem__, layout.families[0]._names)
            )
        LifeTest("test", dists, data=data, removals=removals)
    built.terms = len(built.pymc.basic_RVs)
    return built


def _start(target: Target) -> Array:
    point = target.mode.point if target.peaked[0] else target.objective.starts[..., -1]
    return target.objective.completed(point)


def _shift(white: Whitening, i: int, ranges: list[Range], tensors: dict[int, Any]) -> Any:
    shift = as_double(white.centre[i])
    for j in np.flatnonzero(white.linear[i]).tolist():
        plain = TRANSFORMS[ranges[j]]
        shift += white.linear[i, j] * (plain.forward(tensors[j]) if plain else tensors[j])
    for j in np.flatnonzero(white.curved[i]).tolist():
        shift += white.curved[i, j] * tensors[j]
    return shift


def _log_rate(target: Target, local: int, tensors: dict[int, Any]) -> Any:
    """The log of the rate of a multiplier's gamma conditional."""
    likelihood = target.objective.likelihood
    rate, at_one = (
        as_double(-target.priors[local]._terms()["linear"]),
        {likelihood.block.parameters[local]: 1.0},
    )
    for k, component in enumerate(likelihood.structure.components):
        if local in component.slots:
            weight, time, _ = likelihood.tables[f"exposure {k}"]
            values = likelihood.layout.values_of(likelihood.block.components[k], tensors | at_one)
            total = formula(
                component.family, "cumulative_hazard", as_double(time[:, 0]), map(as_double, values)
            )
            rate += (weight[:, 0] * total).sum()
    return pt.log(rate)


def _pymc_variable(name: str, prior: PymcPrior, starts: Array, dim: str | None) -> Any:
    variable = change_dist_size(prior.distribution, (len(starts),) if dim else ())
    transform = _default_transform(variable.owner.op, variable)
    if transform is None or (
        prior._range is Range.UNIT and transform is TRANSFORMS[Range.POSITIVE]
    ):
        transform = TRANSFORMS[prior._range]
    start = np.reshape(starts, starts.shape if dim else ())
    return pm.modelcontext(None).register_rv(
        variable, name, dims=dim and (dim,), default_transform=transform, initval=start
    )
