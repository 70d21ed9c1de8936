"""Functions over results: loading them, and setting several side by side."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from dyadreg import storage
from dyadreg.errors import DyadregError
from dyadreg.inference.difference import subtract
from dyadreg.report.explanations import on_missing_briefly
from dyadreg.report.tables.coefficients import coefficient_layout
from dyadreg.report.tables.formats import Table
from dyadreg.report.tables.layout import Style
from dyadreg.results.distreg import DistRegResults
from dyadreg.results.docstrings import fill_docstring
from dyadreg.results.estimates import Chosen, Terms
from dyadreg.results.fits import names_of, views_of
from dyadreg.results.logit import LogitResults
from dyadreg.results.output import Results
from dyadreg.vocabulary.notes import NoteKind, warn_each

R = TypeVar("R", bound=Results[Any])


def load(path: str | os.PathLike[str]) -> DistRegResults | LogitResults:
    """Read what `save` wrote. The file holds no pickle, and reading it runs no code.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    DistRegResults or LogitResults
        Everything works on them but what needs the data: influences, effects and predictions.

    See Also
    --------
    DistRegResults.save : Write the file.
    """
    result, single = storage.read_result(path)
    return LogitResults(result) if single else DistRegResults(result)


def difference(a: R, b: R) -> R:
    """One fit's coefficients less another's, with their joint covariance. This repeats both fits.

    It compares two years, samples, outcomes, specifications or estimators. Dyads are matched by
    their ids, so the fits may share any of their data.

    Parameters
    ----------
    a, b : DistRegResults or LogitResults
        Fits with the same kind of network and of variance.

    Returns
    -------
    DistRegResults or LogitResults
        On the terms and labels that both have. ``test_equality(contrast="zero")`` and the summary
        test that the fits agree at every threshold. `nobs` and `sample` are those of `a`.

    See Also
    --------
    table : Show fits side by side.

    Notes
    -----
    A cluster's influence on the difference is ψ_a − ψ_b, with zero for a fit that lacks it.

    Examples
    --------
    >>> import dyadreg
    >>> data = dyadreg.simulate.gravity(60, seed=0)
    >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
    >>> gap = dyadreg.difference(model.fit([0.6, 0.8]), model.fit([0.6, 0.8], method="bc"))
    >>> gap.test_equality(contrast="zero")["df"].tolist()
    [2, 2]
    """
    if not (isinstance(a, Results) and isinstance(b, Results)):
        raise DyadregError("difference takes two fitted results of dyadreg.")
    sources = a._data("differences"), b._data("differences")
    result, source = subtract(a._result, b._result, sources)
    gap = type(b if b._single else a)(result, source)
    # The notes that it takes over from its fits were given as warnings when those were made.
    on_matching = [note for note in result.notes if note.kind == NoteKind.DATA]
    warn_each([*on_matching, *on_missing_briefly(gap._view())])
    return gap


@fill_docstring
def table(
    results: object,
    *,
    quantiles: Chosen = None,
    thresholds: Chosen = None,
    terms: Terms = None,
    labels: Mapping[Any, str] | None = None,
    digits: int = 3,
    show: str = "se",
    alpha: float = 0.05,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | bool = (),
    rows: Mapping[str, object] | None = None,
    exponentiate: bool = False,
) -> Table:
    """A table of coefficients from one fit, or from several side by side.

    Parameters
    ----------
    results : results, list of results, or mapping
        A mapping's keys head the columns. Fits from pyfixest and statsmodels may be among them.
    {shown_quantiles}
    {shown_thresholds}
    terms : str or list of str, optional
        The terms to show, in order. A factor's name stands for all of its levels.
    {labels}
    {digits}
    {show}
    alpha : float
        One minus the level of the intervals.
    {stars}
    {caption}
    {label}
    {notes}
    {rows}
    {exponentiate}

    Returns
    -------
    {returns_table}

    See Also
    --------
    difference : Test whether two fits differ.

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
        names = names_of(results)
        fits = list(results.values())
    else:
        fits = list(results) if isinstance(results, Sequence) else [results]
    if not fits:
        raise DyadregError("table takes fitted results: one, a list, or a mapping from names.")
    style = Style(
        quantiles=quantiles,
        thresholds=thresholds,
        terms=terms,
        labels=labels,
        digits=digits,
        show=show,
        alpha=alpha,
        stars=stars,
        caption=caption,
        label=label,
        notes=notes,
        rows=rows,
        exponentiate=exponentiate,
    )
    return Table(coefficient_layout(views_of(fits, alpha), names, style))
