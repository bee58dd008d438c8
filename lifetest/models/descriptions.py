"""A model as plain data, for saved files."""

from __future__ import annotations

from typing import Any

from lifetest import _compat
from lifetest.data import plans
from lifetest.data.lifedata import LifeData
from lifetest.data.records import Labels, Records
from lifetest.errors import DataError
from lifetest.families.family import from_description
from lifetest.families.ranges import Range
from lifetest.models.model import Model
from lifetest.priors import STATED, Prior


def describe_model(model: Model) -> dict[str, Any]:
    data, layout = model.data, model._layout
    return {
        "design": data._design,
        "groups": data.groups,
        "causes": data.causes,
        "masks": data._labels.masks,
        "plan": data._stated_plan and _describe_plan(data._stated_plan),
        "time_unit": data.time_unit,
        "notes": data.notes,
        "families": [family._description() for family in layout.families],
        "shared": layout.shared,
        "fixed": layout.fixed,
        "removals": "binomial" if layout.binomial else None,
        "priors": {label: _describe_prior(prior) for label, prior in model.priors.items()},
        "given": [layout.names[i] for i in model._given],
    }


def rebuild_model(stored: dict[str, Any], records: Records) -> Model:
    masks = tuple(map(tuple, stored["masks"]))
    labels = Labels(tuple(stored["groups"]), tuple(stored["causes"]), masks)
    data = LifeData(records, labels, stored["design"], stored["plan"] and _plan(stored["plan"]))
    data.time_unit, data.notes = stored["time_unit"], tuple(stored["notes"])
    model = Model(
        data,
        dict(zip(labels.components, map(from_description, stored["families"]), strict=True)),
        **{name: stored[name] for name in ("shared", "fixed", "removals")},
    )
    # The defaults are restored too, in case a later release would choose others.
    model._priors = [
        _prior(stored["priors"][p.label], p.range, p.label) for p in model._layout.parameters
    ]
    model._given = {i: model._priors[i] for i in map(model.parameters.index, stored["given"])}
    return model


def _describe_plan(plan: plans.Plan) -> list[Any]:
    if isinstance(plan, plans.Separate):
        return ["Separate", {group: _describe_plan(own) for group, own in plan.plans.items()}]
    if type(plan) is not getattr(plans, type(plan).__name__, None):
        raise DataError(f"Only the plans in lt.plans can be saved, not {plan!r}.")
    return [type(plan).__name__, plan._arguments()]


def _plan(stored: list[Any]) -> plans.Plan:
    kind, arguments = stored
    if kind == "Separate":
        return plans.Separate({group: _plan(own) for group, own in arguments.items()})
    return {name: getattr(plans, name) for name in plans.__all__}[kind](**arguments)


def _describe_prior(prior: Any) -> list[Any]:
    if type(prior) in STATED.values():
        return [type(prior).__name__, prior._arguments()]
    return ["PyMC", prior._description()]


def _prior(stored: list[Any], bounds: Range, label: str) -> Prior:
    kind, arguments = stored
    if kind != "PyMC":
        return STATED[kind](**arguments)
    _compat.pymc()
    from lifetest._pymc_priors import PymcPrior

    return PymcPrior._from_description(arguments, bounds, label)
