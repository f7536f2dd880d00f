"""A sky as a sum of engines."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psc_cli.engines.apparent import Side
from psc_cli.engines.aproject.faint import sorted_by_brightness
from psc_cli.engines.aproject.gridder import Gridder
from psc_cli.engines.aproject.survey import Survey
from psc_cli.engines.choose import is_quick, make_engines
from psc_cli.engines.faint import bright_members
from psc_cli.engines.protocol import Engine, View
from psc_cli.options import Model


class Term(NamedTuple):
    """An engine, whether the beams act on what it predicts, and whether that, or some of it, is `faint`."""

    engine: Engine
    beamed: bool
    is_faint: bool = False
    is_partly_faint: bool = False


Terms = dict[int, list[Term]]  # by band


def plain_terms(sides: list[Side], survey: Callable[..., Survey], model: Model, is_faint: bool = False) -> list[Term]:
    """`survey(beamed=...)` gives that of the data to be predicted."""
    return [
        Term(engine, beamed, is_faint)
        for part, beamed, _ in sides
        for engine in make_engines(part, survey(beamed=beamed), model)
    ]


def with_derivatives(survey: Callable[..., Survey]) -> Callable[..., Survey]:
    """The same surveys, for predictions that will all need their derivatives."""
    return lambda **settings: replace(survey(**settings), derivatives=True)


def sorted_terms(sides: list[Side], survey: Callable[..., Survey], model: Model) -> list[Term]:
    """Likewise, with whatever is faint apart: components or, if one grid for all is faster, directions on that."""
    beamed = [side.part for side in sides if side.beamed]
    differentiated = with_derivatives(survey)
    if model.engine == "aproject" or (masks := bright_members(beamed, survey())) is None:
        return _sorted_grids(plain_terms(sides, differentiated, model), survey())
    direct = replace(model, engine="direct")
    if not is_quick(sum(mask.sum() for mask in masks), survey()):
        whole = plain_terms(sides, differentiated, model)
        if any(term.engine.grid_bytes for term in whole):
            return _sorted_grids(whole, survey())
    bright = [Side(part.take(mask), True) for part, mask in zip(beamed, masks, strict=True) if mask.any()]
    faint = [Side(part.take(~mask), True) for part, mask in zip(beamed, masks, strict=True) if not mask.all()]
    faint += [side for side in sides if not side.beamed]
    return plain_terms(bright, survey, direct) + plain_terms(faint, survey, model, is_faint=True)


def _sorted_grids(terms: list[Term], survey: Survey) -> list[Term]:
    grid_terms = []
    for term in terms:
        quick = sorted_by_brightness(term.engine, survey) if term.beamed and isinstance(term.engine, Gridder) else None
        grid_terms.append(Term(quick, True, is_partly_faint=True) if quick else term)
    return grid_terms


def summed(terms: Sequence[Term], view: View) -> np.ndarray:
    """The visibilities of all the terms together."""
    out = np.zeros((len(view.rows.delay), len(view.correlations), view.terms, len(view.frequencies)), np.complex64)
    for term in terms:
        term.engine.add(view if term.beamed else view.unbeamed(), out)
    return out


def grid_bytes(by_band: Terms) -> int:
    return sum({id(term.engine): term.engine.grid_bytes for terms in by_band.values() for term in terms}.values())
