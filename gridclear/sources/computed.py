"""Giving a source the variables that it did not store, by solving its recorded grid again."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gridclear.errors import InputError
from gridclear.kernels.results import Results
from gridclear.model.axes import BASIC_AXES
from gridclear.model.variables import VARIABLES, choose_variables, dims_of, needs_theta
from gridclear.solvers.evaluation import check_defined, evaluate_to_keep, variable_on_curves
from gridclear.sources.base import Derivation, GridSource, Region, Source, View, model_variables
from gridclear.sources.validation import Values, is_present


def with_variables(view: View, names: Iterable[str]) -> View:
    """Return a view that has any of the model's variables among these names.

    Raise InputError if the source lacks one, and its own values cannot vouch for what it records.
    """
    source = view.source
    lacking = [
        name
        for name in VARIABLES
        if name in {*names} - source.variables.keys() - source.axes.keys()
    ]
    if not lacking:
        return view
    check_defined(choose_variables(lacking, source.axes), source.model)
    added = model_variables(lacking, source.axes)
    if isinstance(source, GridSource):
        return View(replace(source, variables=source.variables | added), view.chosen)
    try:
        view.require_axes({*BASIC_AXES} - {*source.inputs})
        view.demand(source.variables.keys() - source.derived.keys())
        source.check_unedited()
    except InputError as error:
        raise InputError(
            f"The cube does not hold {lacking[0]}, and cannot compute it. {error}"
        ) from None
    template = source.main_variable
    # A join or a mask may have given the stored variables more dimensions, and these gain them too.
    usual = dims_of(template, source.input_names) if template in VARIABLES else ()
    gained = {*source.variables[template].dims} - {*usual}
    for name in lacking:
        kept = {*source.variables[template].dims, *BASIC_AXES, *["theta"] * needs_theta(name)}
        kept -= {VARIABLES[name].omitted_axis} - gained
        added[name] = added[name]._replace(dims=tuple(dim for dim in source.axes if dim in kept))
    derived = {name: Derivation((), template, _solve, name in Results._fields) for name in lacking}
    source = replace(source, variables=source.variables | added, derived=source.derived | derived)
    return View(source, view.chosen)


def _solve(source: Source, names: Sequence[str], region: Region) -> dict[str, Values]:
    """Return variables of one shape in a region. They are blank wherever the stored ones are."""
    demand, axes = source.recorded_demand, source.region_axes(region)
    assert demand is not None
    shape = tuple(map(len, region.values()))
    if source.has_model_layout:
        found = evaluate_to_keep(demand, source.model, axes, names)
    else:  # Its axes may be in any order, or it may be a sample.
        inputs = source.case_inputs(region)
        cells = {dim: np.broadcast_to(values, shape).ravel() for dim, values in inputs.items()}
        found = {
            n: variable_on_curves(demand, source.model, n, cells).reshape(shape) for n in names
        }
    template = source.derived[names[0]].template
    is_masked = not source.has_model_layout or "incomplete" in source.attrs
    if is_masked and region.keys() >= {*source.variables[template].dims}:
        is_held = is_present(template, source.read_expanded(template, region))
        found = {n: np.where(is_held, v, v.dtype.type(VARIABLES[n].fill)) for n, v in found.items()}
    return found
