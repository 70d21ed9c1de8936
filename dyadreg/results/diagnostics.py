"""The frame of diagnostics: how much information each threshold has."""

import numpy as np
import pandas as pd

from dyadreg.fitting.result import Fit, FitResult
from dyadreg.fitting.viewing import view_of
from dyadreg.report import notes
from dyadreg.vocabulary.axes import Link


def diagnostics_frame(result: FitResult) -> pd.DataFrame:
    axis, fits = result.axis, [fit.diagnostics for fit in result.fits]
    model = result.model
    share = np.mean([fit.share for fit in fits], axis=0)
    n_quadruples = np.min([fit.n_quadruples for fit in fits], axis=0)
    n_nodes = min(model.n_senders, model.n_receivers)
    informative = n_quadruples / model.n_observed_quadruples
    share_name = "share_above" if model.above else "share_below"
    columns = {"threshold": axis.values} if axis.has_thresholds else {}
    columns |= {
        "share_linked" if isinstance(axis, Link) else share_name: share,
        "n_quadruples": n_quadruples,
        "informative_share": informative,
        "n_times_p": n_nodes * informative,
        "root_n_tail": np.sqrt(n_nodes) * np.minimum(share, 1 - share),
        "effective_dyads": np.fmin.reduce(np.hstack([fit.effective for fit in fits]), axis=1),
    }
    if axis.within:
        ranges = np.full((len(axis), 2), np.nan) if axis.value_range is None else axis.value_range
        columns["threshold_min"], columns["threshold_max"] = ranges.T
    if result.fit.estimator.has_effects:
        columns |= _fixed_effects_columns(result.fit)
    columns["converged"] = result.path.converged
    columns["iterations"] = np.max([fit.iterations for fit in fits], axis=0)
    columns["reason"] = np.array(notes.reasons(view_of(result)), object)
    return pd.DataFrame(columns, axis.index())


def _fixed_effects_columns(fit: Fit) -> dict[str, np.ndarray]:
    senders, receivers, rows = fit.diagnostics.removed.T
    return {
        "senders_removed": senders,
        "receivers_removed": receivers,
        "rows_kept": fit.model.nobs - rows,
        "rarer_per_node": fit.diagnostics.rarer_per_node,
    }
