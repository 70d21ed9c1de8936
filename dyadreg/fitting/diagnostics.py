"""How much information each threshold has, and what a reader should be told about it."""

import numpy as np
import pandas as pd

from dyadreg.arrays import Mask
from dyadreg.errors import listed
from dyadreg.estimators.problem import Status
from dyadreg.fitting.record import Record

FEW_QUADRUPLES = 100
FEW_PER_NODE = 5  # of the rarer outcome, for the median node
FEW_PERIODS = 30  # of the median pair
RECIPROCITY_Z = 3


def reason(record: Record, status: int) -> str:
    return record.about.estimator.reasons[Status(status)]


def unconverged(record: Record) -> Mask:
    """Thresholds that show numbers from a search that stopped short."""
    return ~record.path.converged & np.isfinite(record.path.params).any(axis=1)


def diagnostics(record: Record) -> pd.DataFrame:
    about, path, measures = record.about, record.path, record.measures
    n = min(about.n_senders, about.n_receivers)
    informative = measures.n_quadruples / about.n_observed_quadruples
    columns = {
        "threshold": measures.values,
        "share_below": measures.share,
        "n_quadruples": measures.n_quadruples,
        "informative_share": informative,
        "n_times_p": n * informative,
        "root_n_tail": np.sqrt(n) * np.minimum(measures.share, 1 - measures.share),
        "effective_dyads": np.fmin.reduce(measures.effective, axis=1),
    }
    if about.within_groups:
        columns["threshold_min"], columns["threshold_max"] = measures.value_range.T
    if about.estimator.has_effects:
        columns["senders_removed"], columns["receivers_removed"] = measures.removed.T[:2]
        columns["rows_kept"] = about.nobs - measures.removed[:, 2]
        columns["rarer_per_node"] = measures.rarer_per_node
    reasons = []
    for status, short in zip(measures.status, unconverged(record), strict=True):
        parts = [
            f"{_terms(record, status == code)}: {reason(record, code)}"
            for code in np.unique(status[status != Status.OK])
        ]
        reasons.append("; ".join(parts + ["did not converge"] * int(short)))
    frame = pd.DataFrame(columns, index=path.label_index())
    frame = frame.assign(converged=path.converged, iterations=measures.iterations, reason=reasons)
    if path.by == "link":
        return frame.drop(columns="threshold").rename(columns={"share_below": "share_linked"})
    return frame


def gap_notes(record: Record, terms: list[int] | None = None) -> list[str]:
    """Why coefficients are missing, or not to be trusted at all."""
    status, notes = record.measures.status, []
    shown = np.isin(np.arange(status.shape[1]), range(status.shape[1]) if terms is None else terms)
    for code in np.unique(status[status != Status.OK]):
        cells = (status == code) & shown
        whole = cells.all(axis=1)
        parts = [f"any term{_where(record, whole)}"] if whole.any() else []
        parts += _by_term(record, cells & ~whole[:, None])
        if parts:
            notes.append(f"No estimate for {'; '.join(parts)}: {reason(record, code)}.")
    if (short := unconverged(record)).any():
        notes.append(
            f"The search did not converge{_where(record, short)}; those numbers are not estimates. "
            "Raise maxiter."
        )
    return notes


def caution_notes(record: Record, terms: list[int] | None = None) -> list[str]:
    """Where the numbers exist but need care."""
    about, usable, notes = record.about, record.path.usable, []
    if terms is not None:
        usable = usable & np.isin(np.arange(usable.shape[1]), terms)
    thin, concentrated = _fragile(record, usable)
    if thin.any():
        where = _where(record, np.asarray(thin.any(axis=1)))
        notes.append(
            f"Inference is fragile{where}: fewer than {FEW_QUADRUPLES} informative quadruples."
        )
    if few := _by_term(record, concentrated & ~thin):
        notes.append(
            f"Inference is fragile where a few dyads carry most of the variance: {'; '.join(few)}."
        )
    sparse = sparse_notes(record, about.estimator.phrase)
    return notes + [f"{note} Prefer method='cmle'." for note in sparse] + period_notes(record)


def period_notes(record: Record) -> list[str]:
    about = record.about
    if about.pair_effects and about.estimator.has_effects and about.periods_per_pair < FEW_PERIODS:
        return [
            f"With pair effects and few periods ({about.periods_per_pair:g} for the median pair), "
            "only the conditional estimator is consistent."
        ]
    return []


def note_fragile(record: Record, tests: pd.DataFrame) -> pd.DataFrame:
    """Add to each term's note the thresholds at which it is fragile."""
    thin, concentrated = _fragile(record, record.path.usable)
    fragile, notes = thin | concentrated, []
    for term, note in zip(record.path.locate_terms(tests.index), tests["note"], strict=True):
        own = f"fragile{_where(record, fragile[:, term])}" if fragile[:, term].any() else ""
        notes.append("; ".join(filter(None, [note, own])))
    return tests.assign(note=notes)


def _fragile(record: Record, usable: Mask) -> tuple[Mask, Mask]:
    """By threshold and term: where quadruples are few, and where a few dyads carry the variance."""
    measures = record.measures
    thin = measures.n_quadruples < FEW_QUADRUPLES
    return usable & thin[:, None], usable & measures.concentrated


def sparse_notes(record: Record, what: str) -> list[str]:
    """Where nodes have too few of their rarer outcome for their effects to be estimated well."""
    sparse = record.path.usable.any(axis=1) & (record.measures.rarer_per_node < FEW_PER_NODE)
    note = (
        f"The network is too sparse to trust {what}{_where(record, sparse)}: the median node has "
        f"its rarer outcome fewer than {FEW_PER_NODE} times."
    )
    return [note] if sparse.any() else []


def reciprocity_notes(record: Record) -> list[str]:
    z = np.abs(record.measures.reciprocity[np.isfinite(record.measures.reciprocity)])
    if len(z) and (np.median(z) > RECIPROCITY_Z or z.max() > RECIPROCITY_Z + 1):
        return [
            f"The two directions of a pair are correlated (z up to {z.max():.1f}), which these "
            "standard errors ignore."
        ]
    return []


def show_label(label: object) -> str:
    return label if isinstance(label, str) else f"{label:.10g}"


def _terms(record: Record, chosen: Mask) -> str:
    names = [name for name, own in zip(record.path.terms, chosen, strict=True) if own]
    return "all terms" if chosen.all() else ", ".join(names)


def _by_term(record: Record, cells: Mask) -> list[str]:
    """Phrases such as 'fta, colony at 0.99', with terms that share thresholds named together."""
    groups: dict[str, list[str]] = {}
    for name, chosen in zip(record.path.terms, cells.T, strict=True):
        if chosen.any():
            groups.setdefault(_where(record, chosen), []).append(name)
    return [", ".join(names) + where for where, names in groups.items()]


def _where(record: Record, chosen: Mask) -> str:
    if record.path.by == "link":
        return ""
    places, spans = np.flatnonzero(chosen), []
    for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
        labels = [show_label(label) for label in record.path.labels[run]]
        spans += labels if len(run) < 3 else [f"{labels[0]} to {labels[-1]}"]
    return f" at {listed(spans)}"
