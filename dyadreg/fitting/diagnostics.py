"""How much information each threshold has, and what a reader should be told about it."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dyadreg.arrays import Mask
from dyadreg.design.thresholds import show_label
from dyadreg.errors import listed
from dyadreg.estimators.problem import Status
from dyadreg.fitting.record import FitResult, ModelInfo

FEW_QUADRUPLES = 100
FEW_PER_NODE = 5  # of the rarer outcome, for the median node
FEW_PERIODS = 30  # of the median pair
FEW_NODES = 50  # on either side, for clustering by node
RECIPROCITY_Z = 3
BROKEN = "the bias correction broke down"
_ENDS = {0.0: "no outcome is so low", 1.0: "no outcome is higher"}  # by the share below


def reason(record: FitResult, status: int) -> str:
    return record.about.estimator.reasons[Status(status)]


def unconverged(record: FitResult) -> Mask:
    """Thresholds that show numbers from a search that stopped short."""
    path = record.path
    return ~path.converged & ~path.broken & np.isfinite(path.params).any(axis=1)


def diagnostics(record: FitResult) -> pd.DataFrame:
    about, path, measures = record.about, record.path, record.measures
    n = min(about.n_senders, about.n_receivers)
    informative = measures.n_quadruples / about.n_observed_quadruples
    columns = {
        "threshold": measures.values,
        "share_above" if about.above else "share_below": measures.share,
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
    for status, short, broken in zip(
        measures.status, unconverged(record), path.broken, strict=True
    ):
        parts = [
            f"{_terms(record, status == code)}: {reason(record, code)}"
            for code in np.unique(status[status != Status.OK])
        ]
        reasons.append(
            "; ".join(parts + ["did not converge"] * int(short) + [BROKEN] * int(broken))
        )
    for k in np.flatnonzero(np.isin(record.share_below, (0, 1))):
        reasons[k] += f" ({_ENDS[record.share_below[k]]})"
    frame = pd.DataFrame(columns, index=path.label_index())
    frame = frame.assign(converged=path.converged, iterations=measures.iterations, reason=reasons)
    if path.by == "link":
        return frame.drop(columns="threshold").rename(columns={"share_below": "share_linked"})
    return frame if path.on_axis else frame.drop(columns="threshold")


def gap_notes(record: FitResult, terms: list[int] | None = None, advice: bool = True) -> list[str]:
    """Why coefficients are missing, or not to be trusted at all. `advice` is for Python's user."""
    status, notes = record.measures.status, []
    shown = np.isin(np.arange(status.shape[1]), range(status.shape[1]) if terms is None else terms)
    share = record.share_below
    for end, cause in _ENDS.items():
        if (share == end).any():
            notes.append(f"No estimate{_where(record, share == end)}: {cause}.")
    shown = shown & ~np.isin(share, (0, 1))[:, None]
    for code in np.unique(status[status != Status.OK]):
        cells = (status == code) & shown
        whole = cells.all(axis=1)
        parts = [f"any term{_where(record, whole)}"] if whole.any() else []
        parts += _by_term(record, cells & ~whole[:, None])
        if parts:
            notes.append(f"No estimate for {'; '.join(parts)}: {reason(record, code)}.")
    always = (status != Status.OK).all(axis=0) & ((status == Status.SEPARATED) & shown).any(axis=0)
    if advice and always.any():
        notes.append(
            f"{_terms(record, always, False)} predicts some dyads perfectly throughout, as a "
            "border dummy does when every domestic flow is large. The other terms are valid as "
            "they stand. Drop the term together with the rows it marks, or choose thresholds "
            "within the range of those rows' outcomes."
        )
    if (short := unconverged(record)).any():
        notes.append(
            f"The search did not converge{_where(record, short)}; those numbers are not estimates."
            + " Raise maxiter." * advice
        )
    if record.path.broken.any():
        notes.append(
            f"{BROKEN.capitalize()}{_where(record, record.path.broken)}: it cancels or reverses "
            "the estimate, so it is not a result." + " Use method='cmle'." * advice
        )
    return notes


def caution_notes(record: FitResult) -> list[str]:
    """Where the numbers exist but need care."""
    about, notes = record.about, []
    thin, concentrated = _fragile_by_cause(record)
    if thin.any():
        where = _where(record, np.asarray(thin.any(axis=1)))
        notes.append(
            f"Estimates and their errors are fragile{where}: fewer than {FEW_QUADRUPLES} "
            "informative quadruples."
        )
    if few := _by_term(record, concentrated & ~thin):
        notes.append(
            "Estimates and their errors are fragile where a few dyads carry most of the variance: "
            f"{'; '.join(few)}."
        )
    if notes:
        notes[-1] += " influence() shows which dyads they rest on."
    if nodes := too_few_nodes(about):
        notes.append(
            f"Clustering by node needs about {FEW_NODES} senders and as many receivers. With "
            f"{nodes}, intervals can be too narrow."
        )
    sparse = sparse_notes(record, about.estimator.phrase)
    return notes + [f"{note} Prefer method='cmle'." for note in sparse] + period_notes(record)


def too_few_nodes(about: ModelInfo) -> int:
    """The smaller side's number of nodes, if that is too few for this variance; or else 0."""
    nodes = min(min(own.n_senders, own.n_receivers) for own in about.fits)
    return nodes if about.variance.by_node and nodes < FEW_NODES else 0


def period_notes(record: FitResult) -> list[str]:
    return [
        f"With pair effects and few periods ({own.periods_per_pair:g} for the median pair), only "
        "the conditional estimator is consistent."
        for own in record.about.fits
        if own.pair_effects and own.estimator.has_effects and own.periods_per_pair < FEW_PERIODS
    ][:1]


def note_fragile(record: FitResult, tests: pd.DataFrame) -> pd.DataFrame:
    """Add to each term's note the thresholds at which it is fragile."""
    either, notes = fragile(record), []
    for term, note in zip(record.path.locate_terms(tests.index), tests["note"], strict=True):
        own = f"fragile{_where(record, either[:, term])}" if either[:, term].any() else ""
        notes.append("; ".join(filter(None, [note, own])))
    return tests.assign(note=notes)


def fragile(record: FitResult) -> Mask:
    thin, concentrated = _fragile_by_cause(record)
    return thin | concentrated


def _fragile_by_cause(record: FitResult) -> tuple[Mask, Mask]:
    """By threshold and term: where quadruples are few, and where a few dyads carry the variance."""
    measures, usable = record.measures, record.path.usable
    thin = measures.n_quadruples < FEW_QUADRUPLES
    return usable & thin[:, None], usable & measures.concentrated


def too_sparse(record: FitResult) -> Mask:
    """Where nodes have too few of their rarer outcome for their effects to be estimated well."""
    return record.path.usable.any(axis=1) & (record.measures.rarer_per_node < FEW_PER_NODE)


def sparse_notes(record: FitResult, what: str) -> list[str]:
    sparse = too_sparse(record)
    note = (
        f"The network is too sparse to trust {what}{_where(record, sparse)}: the median node has "
        f"its rarer outcome fewer than {FEW_PER_NODE} times."
    )
    return [note] if sparse.any() else []


def dependence_notes(record: FitResult) -> list[str]:
    """Dependence that the data shows and the chosen variance ignores."""
    found, remedy = [], "'pair'"
    if z := _reciprocity(record):
        found.append(f"the two directions of a pair (z up to {z:.1f})")
    if (terms := node_dependent(record)).any():
        remedy = "'node'" + "; cov_type='pair' allows for the first only" * bool(found)
        found.append(f"dyads that share a node ({_terms(record, terms)})")
    note = f"These errors ignore a correlation between {' and between '.join(found)}."
    return [f"{note} Use cov_type={remedy}."] if found else []


def _reciprocity(record: FitResult) -> float:
    z = np.abs(record.measures.reciprocity[np.isfinite(record.measures.reciprocity)])
    clear = len(z) and (np.median(z) > RECIPROCITY_Z or z.max() > RECIPROCITY_Z + 1)
    return float(z.max()) if clear else 0.0


def node_dependent(record: FitResult) -> Mask:
    """The terms whose influences move together within nodes, along the path or at one point."""
    z = np.where(record.path.usable, record.measures.node_dependence, np.nan)
    columns = [own[np.isfinite(own)] for own in z.T]
    along, anywhere = -ndtri(0.02 / z.shape[1]), -ndtri(0.005 / z.size)
    return np.array(
        [len(own) > 0 and (np.median(own) > along or own.max() > anywhere) for own in columns]
    )


def _terms(record: FitResult, chosen: Mask, briefly: bool = True) -> str:
    names = [name for name, own in zip(record.path.terms, chosen, strict=True) if own]
    return "all terms" if briefly and chosen.all() else ", ".join(names)


def _by_term(record: FitResult, cells: Mask) -> list[str]:
    """Phrases such as 'fta, colony at 0.99', with terms that share thresholds named together."""
    groups: dict[str, list[str]] = {}
    for name, chosen in zip(record.path.terms, cells.T, strict=True):
        if chosen.any():
            groups.setdefault(_where(record, chosen), []).append(name)
    return [", ".join(names) + where for where, names in groups.items()]


def _where(record: FitResult, chosen: Mask) -> str:
    return f" at {spans(record.path.labels, chosen)}" if record.path.on_axis else ""


def spans(labels: np.ndarray, chosen: Mask) -> str:
    """The chosen labels, with a run of three or more as 'a to b'."""
    places, found = np.flatnonzero(chosen), []
    for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
        own = [show_label(label) for label in labels[run]]
        found += own if len(run) < 3 else [f"{own[0]} to {own[-1]}"]
    return listed(found)
