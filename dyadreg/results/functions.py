"""Functions over results: loading them, and setting several side by side."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from dyadreg import storage
from dyadreg.errors import DyadregError
from dyadreg.report.tables.coefficients import Style, coefficient_layout
from dyadreg.report.tables.formats import Table
from dyadreg.results.base import Results, Terms
from dyadreg.results.distreg import DistRegResults
from dyadreg.results.logit import LogitResults


def load(path: str | os.PathLike[str]) -> DistRegResults | LogitResults:
    """Read what `save` wrote. The file holds no pickle, and reading it runs no code.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    DistRegResults or LogitResults
        Everything works on them but `fixed_effects`, `predict` and `counterfactual`.
    """
    record, single = storage.read_record(path)
    return LogitResults(record) if single else DistRegResults(record)


def table(
    results: Results | Sequence[Results] | Mapping[str, Results],
    *,
    quantiles: Any = None,
    thresholds: Any = None,
    terms: Terms = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    show: str = "se",
    alpha: float = 0.05,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
) -> Table:
    """A table of coefficients from one fit, or from several side by side.

    Parameters
    ----------
    results : results, list of results, or mapping
        A mapping's keys head the columns; a list is numbered.
    quantiles, thresholds : list or "all", optional
        The columns to show, in order; by default, up to six. `thresholds` takes the labels in
        ``params.columns``, whether those are quantiles or outcome values.
    terms : str or list of str, optional
        The terms to show, in order.
    labels : mapping, optional
        Text to show for terms. All text is escaped, unless wrapped in `Latex`.
    digits : int
        Decimals. An error that would round to zero is shown in scientific notation.
    show : {"se", "ci"}
        Standard errors or pointwise intervals under the coefficients.
    alpha : float
        One minus the level of those intervals.
    stars : list of float or False
        The p-values below which a star is added.
    caption, label : str, optional
        The title, and the key for LaTeX's ``\\ref``.
    notes : str or list of str
        Added after the table's own notes.

    Returns
    -------
    Table

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> fits = {name: model.fit([0.6, 0.8], method=name) for name in ("cmle", "bc")}
    >>> print(dyadreg.table(fits, caption="Two estimators").as_latex())
    % Needs ...
    \\begin{table}[htbp]
    ...
    """
    names: list[str] | None = None
    if isinstance(results, Mapping):
        names, fits = [k if isinstance(k, str) else str(k) for k in results], list(results.values())
    elif isinstance(results, Sequence):
        names, fits = [f"({n + 1})" for n in range(len(results))], list(results)
    else:
        fits = [results]
    if not fits or not all(isinstance(fit, Results) for fit in fits):
        raise DyadregError("table takes fitted results: one, a list, or a mapping from names.")
    style = Style(
        quantiles, thresholds, terms, labels, digits, show, alpha, stars, caption, label, notes
    )
    return Table(coefficient_layout([fit._record for fit in fits], names, style))
