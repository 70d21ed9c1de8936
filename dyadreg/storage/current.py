"""A result as JSON values and arrays, in the layout that the format has had since version 3."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from dyadreg.arrays import Floats, Mask
from dyadreg.design.clustering import CLUSTERINGS
from dyadreg.estimators.catalogue import ESTIMATORS
from dyadreg.estimators.problem import Status
from dyadreg.fitting.result import (
    BY_TERM,
    BY_THRESHOLD,
    CoefficientPath,
    Fit,
    FitDiagnostics,
    FitResult,
    Verdict,
)
from dyadreg.runtime.limits import MAX_COEFFICIENTS
from dyadreg.storage.archive import Archive
from dyadreg.vocabulary.axes import AXES, Axis
from dyadreg.vocabulary.estimands import ESTIMANDS, Difference, Elasticities, Estimand
from dyadreg.vocabulary.model import ModelInfo, names_a_time
from dyadreg.vocabulary.notes import Note, NoteKind
from dyadreg.vocabulary.terms import Factor, Omission, Part, Term

Json = dict[str, Any]
Arrays = dict[str, np.ndarray]
_AXIS_ARRAYS = "labels", "values", "value_range"
# The fields of `FitDiagnostics` whose arrays have other names in a file.
_SAVED_AS = {
    "median_rarer_count": "rarer_per_node",
    "n_with_term": "n_marked",
}
# The arrays that older files lack: the version that added each, and what stands for "not known".
_ADDED = {
    "value_range": (2, np.nan),
    "broken": (2, False),
    "weak_scale": (3, False),
    "n_informing": (3, 0),
    "n_marked": (3, 0),
    "drift_z": (4, np.nan),
    "pull": (4, np.nan),
    "unequal_z": (5, np.nan),
    "near_zeros": (5, False),
    "n_rows_left_out": (5, 0),
    "n_informative_rows": (5, -1),
    "n_clusters": (5, 0),
    "deciding_dyad": (5, ""),
    "with_dyad": (5, np.nan),
    "without_dyad": (5, np.nan),
    "df": (6, np.inf),
}
# The arrays that one version held by threshold alone.
_ONE_FOR_ALL_TERMS = {"weak_scale": 3, "n_clusters": 5}
_PULL_THAT_MARKED = 0.2  # The largest influence of a dyad, in log odds, in version 4.
OUTDATED_ELASTICITIES = Note(
    "These effects were saved by dyadreg 0.3, which could overstate those of dummies and misstate "
    "those that differ by group; any such effects should be refitted.",
    kind=NoteKind.CAUTION,
)


DUMMIES_MOVED_TOGETHER = Note(
    "These effects were saved by dyadreg 0.4, which shifted all dummies at once; those of dummies "
    "that belong to different variables, or that differ by group, should be refitted.",
    kind=NoteKind.CAUTION,
)


def lay_out(result: FitResult) -> tuple[Json, Arrays]:
    path = result.path
    arrays: Arrays = {
        "params": path.params,
        "cov": path.cov[np.tri(len(path.cov), dtype=bool)],
        "converged": path.converged,
        "broken": path.broken,
        "df": path.df,
        "sample": np.packbits(result.sample),
    }
    meta = {
        "estimand": _lay_out_estimand(result.estimand),
        "axis": _lay_out_axis(path.axis, "", arrays),
        "terms": [asdict(term) for term in path.terms],
        "n_clusters": path.n_wald_clusters,
        "n_input_rows": len(result.sample),
        "notes": [asdict(note.without_data()) for note in result.notes],
        "fits": [_lay_out_fit(fit, f"fit{n}/", arrays) for n, fit in enumerate(result.fits)],
    }
    return meta, arrays


def _lay_out_estimand(estimand: Estimand) -> Json:
    saved: Json = {"kind": estimand.key}
    for name in (member.name for member in fields(estimand)):
        value = getattr(estimand, name)
        saved[name] = _lay_out_estimand(value) if isinstance(value, Estimand) else value
    return saved


def _lay_out_axis(axis: Axis, folder: str, arrays: Arrays) -> Json:
    saved = {"kind": axis.key, **asdict(axis)}
    for name in _AXIS_ARRAYS:
        if saved[name] is not None:
            arrays[folder + name] = saved.pop(name)
    return saved


def _lay_out_fit(fit: Fit, folder: str, arrays: Arrays) -> Json:
    # Matched data are confidential, so a file says that one dyad decides, and not which.
    diagnostics = replace(fit.diagnostics, deciding_dyad=np.full(fit.diagnostics.status.shape, ""))
    for name in (*BY_THRESHOLD, *BY_TERM):
        arrays[folder + _SAVED_AS.get(name, name)] = getattr(diagnostics, name)
    arrays.update({f"{folder}details/{name}": v for name, v in diagnostics.details.items()})
    return {
        "model": asdict(_without_data(fit.model)),
        "axis": _lay_out_axis(fit.axis, folder, arrays),
        "details": list(diagnostics.details),
    }


def _without_data(model: ModelInfo) -> ModelInfo:
    """A factor made of the nodes' ids lists them all, even those that no estimate is named for."""
    id_columns = {name for keys in model.sides for name in keys if not names_a_time(name)}

    def is_named_by_id(term: Term) -> bool:
        return any(part.level is not None and part.column in id_columns for part in term.parts)

    return replace(
        model,
        notes=tuple(note.without_data() for note in model.notes),
        factors=tuple(
            replace(factor, levels=(), base=()) if factor.column in id_columns else factor
            for factor in model.factors
        ),
        omitted=tuple(
            replace(one, term=one.term.family) if is_named_by_id(one.term) else one
            for one in model.omitted
        ),
    )


def read(saved: Archive) -> FitResult:
    meta = saved.meta
    axis = _read_axis(saved, meta["axis"], "")
    terms = tuple(map(_read_term, meta["terms"]))
    shape = len(axis), len(terms)
    cov = read_covariance(saved, shape)
    path = CoefficientPath(
        axis,
        terms,
        saved.array("params", *shape),
        cov,
        saved.array("converged", len(axis)),
        saved.array("broken", len(axis)),
        array_or_unknown(saved, "", "df", *shape),
        meta["n_clusters"],
    )
    fits = tuple(_read_fit(saved, fit, f"fit{n}/", shape) for n, fit in enumerate(meta["fits"]))
    notes = tuple(map(_read_note, meta["notes"]))
    estimand = _read_estimand(meta["estimand"])
    numbers = estimand.of if isinstance(estimand, Difference) else estimand
    if meta["version"] == 3 and isinstance(numbers, Elasticities):
        notes += (OUTDATED_ELASTICITIES,)
    if meta["version"] == 4 and isinstance(numbers, Elasticities):
        # That version saved no largest influence for the effect of a dummy.
        is_dummy = np.isnan(saved.array("fit0/pull", *shape)) & path.usable
        is_new = OUTDATED_ELASTICITIES not in notes
        notes += (DUMMIES_MOVED_TOGETHER,) * bool(is_new and is_dummy.any(axis=0).sum() > 1)
    return FitResult(estimand, path, fits, read_sample(saved), notes)


def read_covariance(saved: Archive, shape: tuple[int, int]) -> Floats:
    if (size := shape[0] * shape[1]) > MAX_COEFFICIENTS:
        raise ValueError(f"it declares {size:,} coefficients")
    lower, cov = np.tri(size, dtype=bool), np.empty((size, size))
    cov[lower] = cov.T[lower] = saved.array("cov", size * (size + 1) // 2)
    return cov


def read_sample(saved: Archive) -> Mask:
    n_rows = saved.meta["n_input_rows"]
    packed = saved.array("sample", (n_rows + 7) // 8)
    return np.unpackbits(packed, count=n_rows).astype(bool)


def read_diagnostics(saved: Archive, folder: str, shape: tuple[int, int]) -> Json:
    """The arrays of `FitDiagnostics`, each with the shape that it must have."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(BY_THRESHOLD, shape[:1])
    shapes |= dict.fromkeys(BY_TERM, shape) | {"removed": (shape[0], 3)}
    arrays = {}
    for name, wanted in shapes.items():
        if _ONE_FOR_ALL_TERMS.get(name) == saved.meta["version"]:
            arrays[name] = np.tile(saved.array(folder + name, shape[0])[:, None], shape[1])
        elif name == "verdict" and saved.meta["version"] < 5:
            # Those releases made no refits, so what they marked is only a suspicion.
            is_suspect = array_or_unknown(saved, folder, "pull", *shape) >= _PULL_THAT_MARKED
            is_suspect |= saved.array(folder + "concentrated", *shape)
            arrays[name] = np.where(is_suspect, Verdict.UNCHECKED, Verdict.STANDS).astype(np.int8)
        else:
            arrays[name] = array_or_unknown(saved, folder, _SAVED_AS.get(name, name), *wanted)
    return arrays


def array_or_unknown(saved: Archive, folder: str, name: str, *shape: int) -> Any:
    since, unknown = _ADDED.get(name, (1, None))
    if saved.meta["version"] < since:
        return np.full(shape, unknown)
    return saved.array(folder + name, *shape)


def checked(fit: Fit) -> Fit:
    """Refuse now what would otherwise fail when the results are used."""
    _known("method", fit.model.method, ESTIMATORS)
    if not fit.model.cluster:
        _known("cov_type", fit.model.cov_type, CLUSTERINGS)
    if not np.isin(fit.diagnostics.status, list(Status)).all():
        raise ValueError("a status is unknown")
    return fit


def with_tuples(saved: Json) -> Json:
    """JSON gives back a list for each tuple."""
    return {key: tuple(value) if isinstance(value, list) else value for key, value in saved.items()}


def _known(what: str, key: str, choices: Mapping[str, Any]) -> Any:
    if key not in choices:
        raise ValueError(f"its {what} {key!r} is unknown; a newer dyadreg may read it")
    return choices[key]


def _read_estimand(saved: Json) -> Estimand:
    arguments: Json = {
        name: _read_estimand(value) if isinstance(value, dict) else value
        for name, value in with_tuples(saved).items()
    }
    return _known("estimand", arguments.pop("kind"), ESTIMANDS)(**arguments)


def _read_axis(saved: Archive, meta: Json, folder: str) -> Axis:
    arguments: Json = with_tuples(meta) | {"merged": tuple(map(tuple, meta["merged"]))}
    arguments["labels"] = labels = saved.array(folder + "labels")
    arguments["values"] = saved.array(folder + "values", len(labels))
    if "value_range" not in arguments:
        arguments["value_range"] = saved.array(folder + "value_range", len(labels), 2)
    return _known("axis", arguments.pop("kind"), AXES)(**arguments)


def _read_fit(saved: Archive, meta: Json, folder: str, shape: tuple[int, int]) -> Fit:
    arrays = read_diagnostics(saved, folder, shape)
    details = {name: saved.array(f"{folder}details/{name}", shape[0]) for name in meta["details"]}
    model = with_tuples(meta["model"])
    model["omitted"] = tuple(map(_read_omission, model["omitted"]))
    model["factors"] = tuple(Factor(**with_tuples(factor)) for factor in model["factors"])
    model["notes"] = tuple(map(_read_note, model["notes"]))
    axis = _read_axis(saved, meta["axis"], folder)
    return checked(Fit(ModelInfo(**model), axis, FitDiagnostics(**arrays, details=details)))


def _read_term(saved: Json) -> Term:
    return Term(saved["name"], tuple(Part(**part) for part in saved["parts"]))


def _read_omission(saved: Json) -> Omission:
    term, partners = _read_term(saved["term"]), tuple(saved["partners"])
    return Omission(term, saved["reason"], saved["is_collinear"], partners)


def _read_note(saved: Json) -> Note:
    return Note(saved.get("marked") or saved["fact"], saved["advice"], NoteKind(saved["kind"]))
