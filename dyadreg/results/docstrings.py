"""Text that several public docstrings share, so that each reference page can stand alone.

Decorate a function with `fill_docstring`, and write a fragment's name in braces on a line of its
docstring. That line is replaced at import. Lines indented under it extend the description.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# Only a whole line counts, so braces in types and examples need no escaping.
_PLACEHOLDER = re.compile(r"^(?P<indent> *)\{(?P<name>\w+)\}$", re.MULTILINE)

_FRAGMENTS = {
    "quantiles": """
        quantiles : array_like, optional
            Levels between 0 and 1; the thresholds are those quantiles of the outcome. With no
            grid: 10 to 20 round levels where the outcome varies, or a discrete outcome's values.
    """,
    "thresholds": """
        thresholds : array_like, optional
            Values of the outcome, in place of `quantiles`.
    """,
    "method": """
        method : {"cmle", "mle", "bc"}
            Conditional maximum likelihood, the fixed-effects logit, or its bias correction.
    """,
    "cov_type": """
        cov_type : {"node", "dyad", "pair", "model"}, optional
            The default, ``"node"``, allows any dependence between dyads that share a node.
            ``"dyad"`` takes dyads to be independent, as the method's paper does, and ``"pair"``
            joins only the two directions. ``"model"`` is the inverse information, for ``"mle"``
            and ``"bc"`` only.
    """,
    "cluster": """
        cluster : str or list of two str, optional
            In place of `cov_type`, cluster by a column that is constant within each sender or
            within each receiver, such as a state, or by a product such as ``"industry^year"``. Two
            add their covariances. It needs at least 30 clusters.
    """,
    "cov_adjust": """
        cov_adjust : bool, optional
            Count each quadruple's own variance once, where the paper's errors count it up to four
            times; and by node, allow for having few nodes. It is for ``"cmle"`` only. By default it
            is on under ``"node"`` and `cluster`, and off under ``"dyad"`` and ``"pair"``.
    """,
    "kernel": """
        kernel : {"auto", "direct", "cubic"}
            How ``"cmle"`` sums over quadruples. It changes the time and not the result.
    """,
    "n_jobs": """
        n_jobs : int
            Workers; -1 uses every core. It changes the result by rounding at most.
    """,
    "progress": """
        progress : bool, optional
            Show a progress bar. By default, on long fits in a terminal or notebook.
    """,
    "maxiter": """
        maxiter : int
            The most Newton steps at one threshold.
    """,
    "memory_gb": """
        memory_gb : float
            Influences beyond this many gigabytes go to a temporary file.
    """,
    "within_groups": """
        within_groups : bool
            Take each group's own quantiles as its thresholds, so that 0.9 is the top tenth of
            every year. By default a threshold is one value of the outcome for all groups.
    """,
    "data": """
        data : DataFrame
            One row for each observed pair, in pandas, Polars, Arrow or any frame that narwhals
            reads. A pandas index's named levels count as columns. It is never changed.
    """,
    "network": """
        network : {"directed", "undirected", "bipartite"}, optional
            In a bipartite network, senders and receivers are different things even if ids coincide.
            The default is directed, unless they differ in kind, as in ``worker + firm^year``. If
            each side seems to be numbered on its own, you must say which.
    """,
    "self_pairs": """
        self_pairs : bool
            Keep the rows where a node is paired with itself.
    """,
    "missing": """
        missing : {"drop", "raise"}
            Drop and count rows with missing values or infinite covariates, or refuse them.
    """,
    "alpha": """
        alpha : float
            One minus the confidence level.
    """,
    "terms": """
        terms : str or list of str, optional
            The terms to include; all by default. A factor's name stands for all of its levels.
    """,
    "joint": """
        joint : bool
            Make one band cover all the chosen terms at once, as well as all thresholds.
    """,
    "draws": """
        draws : int
            The number of Gaussian draws behind a simulated critical value or p-value.
    """,
    "seed": """
        seed : int, numpy.random.Generator or None
            The seed of the Gaussian draws.
    """,
    "constraints": """
        constraints : str, list of str, array_like or (array_like, array_like)
            Text such as ``"ldist[0.9] = ldist[0.55], legal[0.9] = 0"``, with no brackets where
            there is one threshold; or R, or (R, q), for Rθ = q with θ ordered as in `cov_params`.
            A factor's name, as in ``"C(region)[0.9]"``, gives a constraint for each level.
    """,
    "shown_quantiles": """
        quantiles : list or "all", optional
            The quantile levels to show as columns, in order; by default up to five, and fewer with
            intervals.
    """,
    "shown_thresholds": """
        thresholds : list or "all", optional
            The columns to show, by their labels in ``params.columns``, whether those are quantiles
            or outcome values.
    """,
    "labels": """
        labels : mapping, optional
            Text to show for terms, the columns and levels inside them, the outcome, and the ids or
            sets of fixed effects. All text is escaped, unless wrapped in `Latex`.
    """,
    "digits": """
        digits : int
            Decimals. An error that would round to zero is shown in scientific notation.
    """,
    "show": """
        show : {"se", "ci"}
            Standard errors or pointwise intervals under the coefficients.
    """,
    "stars": """
        stars : list of float or False
            The p-values below which a star is added.
    """,
    "caption": """
        caption : str, optional
            The table's title.
    """,
    "label": r"""
        label : str, optional
            The key for LaTeX's ``\ref``.
    """,
    "notes": """
        notes : str, list of str or False
            Added after the table's standard notes. False removes those.
    """,
    "rows": """
        rows : mapping, optional
            Extra rows, from a title to one value, one for each fit, or one for each column.
    """,
    "exponentiate": """
        exponentiate : bool
            Give odds ratios, or for elasticities the factor by which the outcome is multiplied.
            Intervals are transformed, errors come from the delta method, and tests are of a ratio
            of 1.
    """,
    "plot_notes": """
        notes : bool
            False leaves out any text under the figure.
    """,
    "x": """
        x : {"quantile", "threshold"}, optional
            The horizontal axis; the labels by default.
    """,
    "ax": """
        ax : Axes or array of Axes, optional
            Draw on these, one for each panel.
    """,
    "lag": """
        lag : float, optional
            Take θ(τ) − θ(τ − lag) at each label τ for which both are on the grid.
    """,
    "scale": """
        scale : {"log", "level"}, optional
            Log points, as by default, or the outcome's own units. An outcome that the formula has
            logged, such as ``log(y)``, ``log1p(y)`` or ``asinh(y)``, keeps its own units on either
            scale. For one that is named like a log, such as ``ln_wage``, you must say which.
    """,
    "changes": """
        changes : mapping
            From columns of the data to new values: one value, one for each row of the data, or a
            function of the ids and the formula's columns, such as
            ``{"ldist": lambda d: d.ldist + np.log(2)}``.
    """,
    "szini": """
        Miyazato Szini, G. M. *A Pairwise Differencing Distribution Regression Approach for Network
        Models*.
    """,
    "conditional_likelihood": """
        Senders i, l and receivers j, k form an informative quadruple if the event happens in the
        dyads ij and lk but not in ik and lj. With r = x_ij − x_ik − x_lj + x_lk and Λ the logistic
        distribution function, ``"cmle"`` maximises Σ log Λ(r′θ) over those quadruples, which is
        free of the fixed effects. The covariance is Σ ψψ′, where ψ is a cluster's influence on the
        estimates.
    """,
    "estimator_sources": """
        Charbonneau (2017) and Jochmans (2018), for the conditional likelihood.

        Graham (2017), for undirected networks.

        Fernández-Val and Weidner (2016), for the bias correction.
    """,
    "sup_t": """
        For contrasts R of coefficients with joint covariance Ω, the sup-t critical value is the
        1 − alpha quantile of the largest studentised absolute value among draws from N(0, RΩR′).
        Where clusters hold nodes, it becomes the value of Student's t with the same tail.
    """,
    "returns_figure": """
        matplotlib.figure.Figure
            The figure that holds the panels.
    """,
    "table_options": """
        {shown_quantiles}
        {shown_thresholds}
        {terms}
        {labels}
        {digits}
        {show}
        {alpha}
        {stars}
        {caption}
        {label}
        {notes}
        {rows}
        {exponentiate}
    """,
    "returns_table": """
        Table
            It prints as text, and converts to LaTeX, HTML, Markdown or CSV.
    """,
}


def fill_docstring(function: Function) -> Function:
    """Fill in the placeholders of a function's docstring, and return the same function."""
    if function.__doc__ is not None:  # Python strips docstrings under -OO.
        function.__doc__ = _PLACEHOLDER.sub(_fragment, function.__doc__)
    return function


def _fragment(placeholder: re.Match[str]) -> str:
    """The text for a placeholder, indented as the placeholder is."""
    text = inspect.cleandoc(_FRAGMENTS[placeholder["name"]]).rstrip()
    return textwrap.indent(_PLACEHOLDER.sub(_fragment, text), placeholder["indent"])
