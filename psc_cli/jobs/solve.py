"""`psc solve-di`, `psc solve-pointing` and `psc solve-shape`. Each takes one set, or a list of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psc_cli.errors import UsageError
from psc_cli.ms.group import Paths
from psc_cli.ms.working import working_on
from psc_cli.options import GainSolve, Model, PointingSolve, Resources, Selection
from psc_cli.running.files import check_destination, write_text
from psc_cli.running.guard import guarded
from psc_cli.sky.formats.lists.bbs_write import format_bbs
from psc_cli.sky.origin import origin_mark
from psc_cli.sky.refined_list import oriented_about, refined_list
from psc_cli.solve.choose import refinements
from psc_cli.solve.job import Solved, SolveJob
from psc_cli.solve.plan import require_dishes


@guarded()
def solve_di(
    path: Paths,
    model: Model | str = "MODEL_DATA",
    solve: GainSolve = GainSolve(),
    *,
    name: str = "PSC_GAINS",
    output: str | Path | None = None,
    gains: Sequence[str] = (),
    data_column: str | None = None,
    resume: bool = False,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Solved:
    """Solve for direction-independent gains.

    path: a Measurement Set, or a list of them.
    model: the sky and the beam, or the name of a column of model visibilities.
    solve: the kind of gains, their intervals and the flagging.
    name: the subtable to write.
    output: write the table at this path instead, and leave the set untouched. For several sets, a folder.
    gains: tables of gains to divide out first, by name or path. CASA's G, T and B tables will do.
    data_column: the column to read; DATA by default.
    resume: go on from what an interrupted run has recorded.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    with working_on(path, selection, resources, write=output is None) as (ms, pool):
        job = SolveJob(ms, model, solve, name, output, gains, data_column)
        return job.judge(*job.run(job.plan(ms, pool, resume), pool, resources, resume))


@guarded()
def solve_pointing(
    path: Paths,
    model: Model,
    solve: PointingSolve = PointingSolve(),
    *,
    name: str = "PSC_POINTING",
    refined_sky: str | Path | None = None,
    output: str | Path | None = None,
    gains: Sequence[str] = (),
    data_column: str | None = None,
    resume: bool = False,
    selection: Selection = Selection(),
    resources: Resources = Resources(),
) -> Solved:
    """Solve for each dish's pointing offsets, together with its gains.

    An offset is where the dish points less where it should, in cross-elevation and elevation. The result has them in
    arcsec, and the table in radians. If that table fails its quality gate, it is written and `QualityError` is raised.

    path: a Measurement Set, or a list of them.
    model: the sky and the beam.
    solve: the intervals, what else to refine, and the flagging.
    name: the subtable to write.
    refined_sky: where to write the sky model with its refined fluxes, as a source list.
    output: write the table at this path instead, and leave the set untouched. For several sets, a folder.
    gains: tables of gains to divide out first, by name or path. CASA's G, T and B tables will do.
    data_column: the column to read; DATA by default.
    resume: go on from what an interrupted run has recorded.
    selection: which of the data to use.
    resources: the threads, the memory, and how long to wait for a lock.
    """
    if refined_sky is not None:
        if not refinements(solve) & {"sky", "flux"}:
            raise UsageError("--refined-sky needs fluxes to write: add --refine sky, or --refine flux")
        check_destination(Path(refined_sky), "--refined-sky")
    with working_on(path, selection, resources, write=output is None) as (ms, pool):
        require_dishes(ms)
        job = SolveJob(ms, model, solve, name, output, gains, data_column)
        plan = job.plan(ms, pool, resume)
        fitted, solutions = job.run(plan, pool, resources, resume)
        result = job.judge(fitted, solutions)
        if refined_sky is not None and solutions.refinement:
            listed = refined_list(plan.forward.sky.parts, solutions.refinement, *ms.edges)
            axes = ms.fields[0].phase_axes
            if all(np.allclose(field.phase_axes, axes) for field in ms.fields):
                listed = oriented_about(listed, axes)
            write_text(Path(refined_sky), format_bbs(listed, origin_mark(plan.forward.model)), "--refined-sky")
        return result


def solve_shape(path: Paths, model: Model, solve: PointingSolve, *, name: str = "PSC_SHAPE", **settings: Any) -> Solved:
    """Solve for aperture terms, together with the offsets and the gains. Paths are in mm.

    path: a Measurement Set, or a list of them.
    model: the sky and the beam.
    solve: as for `solve_pointing`, with the `terms` to solve for.
    name: the subtable to write.
    settings: the other arguments of `solve_pointing`.
    """
    if not solve.terms.strip(" ,"):
        raise UsageError("say what to solve for, as in --terms defocus,astigmatism")
    return solve_pointing(path, model, solve, name=name, **settings)
