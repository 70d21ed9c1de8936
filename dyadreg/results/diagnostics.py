"""The frame of diagnostics: how much information each threshold has."""

import numpy as np
import pandas as pd

from dyadreg.fitting.result import Fit, FitResult
from dyadreg.inference.viewing import view_of
from dyadreg.report import explanations
from dyadreg.vocabulary.axes import Link

Columns = dict[str, np.ndarray]


def diagnostics_frame(result: FitResult) -> pd.DataFrame:
    """The diagnostics by threshold. A difference reports the weaker fit on each measure."""
    axis = result.axis
    fits = result.fits
    columns = {"threshold": axis.values} if axis.has_thresholds else {}
    share = "share_above" if result.model.above else "share_below"
    columns["share_linked" if isinstance(axis, Link) else share] = result.fit.diagnostics.share
    columns |= _weakest([_information(fit) for fit in fits])
    if any(fit.axis.within for fit in fits):
        ranges = np.full((len(axis), 2), np.nan) if axis.value_range is None else axis.value_range
        columns["threshold_min"], columns["threshold_max"] = ranges.T
    columns |= _weakest([_set_aside(fit) for fit in fits if fit.estimator.estimates_fixed_effects])
    if len(fits) == 1:
        columns |= result.fit.diagnostics.details
    columns["converged"] = result.path.converged
    columns["iterations"] = np.max([fit.diagnostics.iterations for fit in fits], axis=0)
    columns["reason"] = np.array(explanations.reasons(view_of(result)), object)
    return pd.DataFrame(columns, axis.index())


def _information(fit: Fit) -> Columns:
    """The columns that say how much information a fit has at each threshold."""
    model = fit.model
    diagnostics = fit.diagnostics
    # The paper's measures of sparsity are for a network in which most pairs are observed.
    n_nodes = min(model.n_senders, model.n_receivers) if model.n_absent <= model.nobs else np.nan
    n_rows = diagnostics.n_informative_rows
    informative = diagnostics.n_quadruples / model.n_observed_quadruples
    return {
        "n_quadruples": diagnostics.n_quadruples,
        "informative_share": informative,
        "n_times_p": n_nodes * informative,
        "root_n_tail": np.sqrt(n_nodes) * np.minimum(diagnostics.share, 1 - diagnostics.share),
        "effective_dyads": np.fmin.reduce(diagnostics.effective, axis=1),
        "n_informative_rows": n_rows if (n_rows >= 0).all() else n_rows * np.nan,
    }


def _set_aside(fit: Fit) -> Columns:
    """The columns that count what a fixed-effects logit set aside as perfectly predicted."""
    removed = fit.diagnostics.removed
    senders, receivers, rows = removed.T if (removed >= 0).all() else removed.T * np.nan
    return {
        "senders_removed": senders,
        "receivers_removed": receivers,
        "rows_kept": fit.model.nobs - rows,
        "rarer_per_node": fit.diagnostics.median_rarer_count,
    }


def _weakest(of_fits: list[Columns]) -> Columns:
    """Each column's worst value among the fits: the most nodes removed, or else the least."""
    weakest = {}
    for name in of_fits[0] if of_fits else ():
        worse = np.fmax if name.endswith("_removed") else np.fmin
        weakest[name] = worse.reduce([columns[name] for columns in of_fits])
    return weakest
