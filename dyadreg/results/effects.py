"""What results can derive by going back to the data: effects, predictions and counterfactuals."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dyadreg.arrays import Seed
from dyadreg.design.scenario import check_products, chosen_rows, term_shifts
from dyadreg.elasticities.placebo import PlaceboInfluences, placebo
from dyadreg.elasticities.whole_path import ElasticityInputs, elasticities
from dyadreg.errors import DyadregError, check_alpha, check_count
from dyadreg.estimators.problem import Status
from dyadreg.fitting.refit import FitInputs
from dyadreg.inference import predictions
from dyadreg.inference.aggregation import aggregate
from dyadreg.inference.cautions import few_periods, too_sparse
from dyadreg.inference.margins import average_effects
from dyadreg.inference.scenarios import Scenarios
from dyadreg.inference.supt import generator
from dyadreg.keywords import explains_keywords
from dyadreg.report import explanations
from dyadreg.results.counterfactual import Counterfactual
from dyadreg.results.docstrings import fill_docstring
from dyadreg.results.estimates import DRAWS, Estimates, FrameOrSeries
from dyadreg.vocabulary.notes import NoteKind, warn_each, warn_together

E = TypeVar("E", bound="Effects[Any]")


class Effects(Estimates[FrameOrSeries]):
    """The methods of results that turn log odds into effects, and so refit the model."""

    @fill_docstring
    def elasticities(
        self: E,
        *,
        scale: str | None = None,
        bandwidth: float | None = None,
        recorded: tuple[float | None, float | None] | None = None,
    ) -> E:
        """Each term's effect on the outcome in log points, at each threshold.

        It says how far a conditional quantile that equals the threshold moves for one unit of the
        term. For a term with two values that is the whole move from the commoner one, and for any
        other a rate.

        Positive means a higher outcome, whichever way the model's `event` runs. It needs the
        conditional estimator, and so suits sparse networks and pair effects. A pooled fit gives
        the mean over its thresholds.

        Parameters
        ----------
        {scale}
        bandwidth : float, optional
            Half the width of the window around each threshold: in log points, or for ``"level"``
            in standard deviations of the outcome. By default the data choose it.
        recorded : (float or None, float or None), optional
            The least and the greatest outcome that is measured, in the units of the thresholds,
            with None for no limit. A value outside them only says that the outcome lies beyond, as
            a zero under a reporting limit does. By default they are read off the values.

        Returns
        -------
        DistRegResults or LogitResults
            With the effects as `params`, and with bands, tests, tables and plots as usual.
            `diagnostics` gains ``bandwidth``, ``window_low``, ``window_high``, ``slope``,
            ``slope_se``, ``n_loose`` and ``n_strict``. An effect that the data do not determine is
            NaN, and the column ``reason`` says why.

        See Also
        --------
        get_margeff : Effects on the event's probability, on a dense network.
        counterfactual : The effect of a large change on the whole distribution.

        Notes
        -----
        With P(y > c) = Λ(π(c)), the effect is θ/s, where s = −∂π/∂log c is the steepness.
        Quadruples whose dyads are compared with the two ends of a window around c identify s free
        of the fixed effects, just as ordinary quadruples identify θ. Where terms differ by group or
        by subgroup, each has its own s. A dummy's effect is instead the log of the factor on the
        treated rows' thresholds that leaves it nothing to predict. That needs five treated dyads on
        each side of the threshold.

        Pair effects need the same s in every period. A trend in it is tested for, and warned of.

        It is not the effect on the mean. Where most outcomes are zero it includes the start of new
        flows, and can be several times as large. It goes beyond the method's paper, and rests on
        simulation.

        References
        ----------
        Muris, *Estimation in the fixed-effects ordered logit model*, finds the distances between
        cut points in a panel by the same device.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
        >>> bool((model.fit([0.7, 0.8]).elasticities().params.loc["ldist"] < 0).all())
        True
        """
        if refusal := self._result.estimand.refusal("elasticities"):
            raise DyadregError(refusal)
        if self._result.fit.estimator.estimates_fixed_effects:
            raise DyadregError(
                "Elasticities come from the conditional estimator, so refit with method='cmle'. "
                f"From this fit by {self.method!r}, counterfactual(...).quantile_effects() gives "
                "effects in log points."
            )
        inputs = self._fit_inputs("elasticities")
        effects = type(self)(*elasticities(self._result, inputs, scale, bandwidth, recorded))
        view = effects._view()
        on_gaps = [note for note in view.notes if note.kind == NoteKind.GAP]
        warn_together(explanations.on_missing_briefly(view) + on_gaps)
        warn_each(
            explanations.on_cautions(view, (caution for caution in view.cautions if caution.warns))
        )
        return effects

    @fill_docstring
    def placebo(self: E, draws: int = 20, seed: Seed = 0) -> E:
        """The elasticities that these data would show if the outcome's mean had one elasticity.

        Small flows are noisier than large ones, and that alone makes a path slope. Set the placebo
        beside the path with ``plot(compare=...)``, and test the gap with `difference`. Each draw
        takes about as long as the elasticities did, with the fit's ``n_jobs`` and ``progress``.

        Parameters
        ----------
        draws : int
            The number of simulated data sets. Their noise is part of the standard errors.
        {seed}

        Returns
        -------
        DistRegResults or LogitResults
            The mean of the simulated elasticities, at the same values of the thresholds.

        See Also
        --------
        elasticities : The path that this is a placebo for.

        Notes
        -----
        PPML gives each row a mean μ. A draw shuffles y/μ among some 500 rows with nearly the same
        μ, so it keeps the data's zeros, and the way in which its noise depends on size. `influence`
        gives the part of the variance that comes from PPML, without the noise of the draws. This
        goes beyond the method's paper, and rests on simulation.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist | exporter + importer", data)
        >>> effects = model.fit([0.7, 0.9]).elasticities()
        >>> dyadreg.difference(effects, effects.placebo(5)).test_equality()["df"].tolist()
        [1]
        """
        check_count("draws", draws, least=2)
        rng, source = generator(seed), self._data("placebos")
        if not isinstance(source, ElasticityInputs):
            raise DyadregError(
                "A placebo is made from the elasticities of one fit, as in "
                "res.elasticities().placebo(). Aggregate it or take a difference afterwards."
            )
        found = type(self)(*placebo(self._result, source, draws, rng))
        warn_together(explanations.on_missing_briefly(found._view()))
        return found

    def aggregate(
        self: E,
        variable: str,
        by: str | ArrayLike | None = None,
        where: str | ArrayLike | Callable[[pd.DataFrame], ArrayLike] | None = None,
    ) -> E:
        """A variable's whole effect over all its terms, for coefficients or elasticities.

        For a dummy or a factor it is the effect of a row's own level against the reference,
        averaged over the rows that are not at the reference. With a term for each cohort and
        period, that is the effect on the treated. For any other variable it is the mean derivative.

        Parameters
        ----------
        variable : str
            A column behind some terms. ``"log(dist)"`` differentiates by the column's logarithm.
        by : str or array_like, optional
            Give a row for each value of this: a column of the formula, or one value for each row
            of the data. `plot_event_study` draws those rows.
        where : str, array_like or callable, optional
            The rows to average over: text such as ``"since >= 0"``, a function of the frame, or
            True or False for each row of the data.

        Returns
        -------
        DistRegResults or LogitResults
            In the same unit, with bands, tests, tables and plots as usual. Rows whose effect the
            data do not identify are left out, and a note names them. A mean that would need a
            separated term has no estimate, since that term's effect is among the largest.

        See Also
        --------
        t_test : Any other weighted sum of the estimates.

        Notes
        -----
        The weights come from the sample's covariates, and are taken as given.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist * legal | exporter + importer", data)
        >>> model.fit([0.7, 0.9]).aggregate("ldist", by="legal").params.index.tolist()
        ['legal::0:ldist', 'legal::1:ldist']
        """
        source = self._data("aggregates")
        if not isinstance(source, FitInputs | ElasticityInputs | PlaceboInfluences):
            raise DyadregError(
                "aggregate takes the coefficients or the elasticities of one fit. Take any "
                "difference afterwards. Average effects already run through all terms."
            )
        result, influences = aggregate(
            self._result, source, source.groups_used, variable, by, where
        )
        found = type(self)(result, influences)
        new_notes = [note for note in result.notes if note not in self._result.notes]
        left_out = [note for note in new_notes if note.kind != NoteKind.MEANING]
        warn_together(left_out + explanations.on_missing_briefly(found._view()))
        return found

    def fixed_effects(self) -> FrameOrSeries:
        """The estimated effects, by (side, id) and threshold. Needs ``method="bc"`` or ``"mle"``.

        Receiver effects average zero in each connected network. A node whose events are all 1 or
        all 0 has ±inf, and any other without a finite effect has NaN.

        Pair effects come last, with (sender, receiver) as their id. They take each node's mean
        over periods. Only the sum of a row's three fixed effects is identified.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            The fixed effects by (side, id), with a column for each threshold, if it has an axis.

        See Also
        --------
        predict : The probabilities that the fixed effects and coefficients imply.
        """
        return self._by_threshold(
            *predictions.fixed_effects(self._inputs_for_fixed_effects("fixed effects"))
        )

    def predict(self, changes: Mapping[str, Any] | None = None) -> FrameOrSeries:
        """The event's probability by row used and threshold. Needs ``method="bc"`` or ``"mle"``.

        Parameters
        ----------
        changes : mapping, optional
            From columns of the data to new values: one value, one for each row of the data, or a
            function of the ids and the formula's columns. By default the data are as observed.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            A probability for each row used, with a column for each threshold if there is such an
            axis.

        See Also
        --------
        counterfactual : The average of these probabilities, with bands.
        """
        source = self._inputs_for_fixed_effects("predicted probabilities")
        shifts = term_shifts(source.design, changes)
        check_products(source.design, shifts)
        values = predictions.predict(source, shifts)
        return self._by_threshold(values, source.design.index)

    @fill_docstring
    def counterfactual(
        self,
        changes: Mapping[str, Any],
        *,
        baseline: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        draws: int = DRAWS,
        seed: Seed = 0,
        where: str | ArrayLike | Callable[[pd.DataFrame], ArrayLike] | None = None,
    ) -> Counterfactual:
        """The outcome's distribution under changed covariates, with the fixed effects unchanged.

        It needs ``method="bc"`` (or ``"mle"``, uncorrected) and a dense network.

        Parameters
        ----------
        {changes}
        baseline : mapping, optional
            The scenario to compare with; the data as observed by default.
        {alpha}
        {draws}
        {seed}
        where : str, array_like or callable, optional
            The dyads to describe, such as the treated: text such as ``"rta == 1"``, a function of
            the frame, or True or False for each row of the data. It reads the data as observed.

        Returns
        -------
        Counterfactual
            The distributions under both scenarios, and the effects on quantiles.

        See Also
        --------
        get_margeff : Each term's average effect on the probability.
        predict : Each row's probability.

        Notes
        -----
        For new covariates x*, each dyad's fitted index moves by (x* − x)′θ to π*. The share with
        the event is the average of Λ(π*) over the dyads, where Λ is the logistic distribution
        function. Under ``"bc"``, its bias from estimating the fixed effects is subtracted.

        References
        ----------
        Chernozhukov, Fernández-Val and Weidner, whose approach this follows.
        """
        source = self._inputs_for_fixed_effects("counterfactuals")
        check_alpha(alpha)
        rows = chosen_rows(source.design, where)
        design = source.design
        shifts = term_shifts(design, baseline, rows), term_shifts(design, changes, rows)
        check_products(design, *shifts)
        return Counterfactual(self._result, Scenarios(source, shifts, rows, alpha, draws, seed))

    @explains_keywords
    def get_margeff(
        self: E, where: str | ArrayLike | Callable[[pd.DataFrame], ArrayLike] | None = None
    ) -> E:
        """Each term's average effect on the event's probability, for ``"bc"`` or ``"mle"``.

        A 0/1 term goes from 0 to 1, a factor's level is set against its base, and any other term
        has the derivative. Where terms share a column, as in an interaction or a square, the row is
        that of the column, and its effect runs through all of them.

        Parameters
        ----------
        where : str, array_like or callable, optional
            The dyads to average over, such as the treated: text such as ``"rta == 1"``, a function
            of the frame, or True or False for each row of the data. All of them by default.

        Returns
        -------
        DistRegResults or LogitResults
            With the effects as `params`, and with bands, tests, tables and plots as usual.

        See Also
        --------
        counterfactual : The effect of any change in the covariates.

        Notes
        -----
        The effect is the average over dyads of a difference of two probabilities, or of
        θ P (1 − P) for a derivative, where P is the fitted probability.

        Examples
        --------
        >>> import dyadreg
        >>> data = dyadreg.simulate.gravity(60, seed=0)
        >>> model = dyadreg.distreg("trade ~ ldist + legal | exporter + importer", data)
        >>> model.fit([0.6, 0.8], method="bc").get_margeff().params.shape
        (2, 2)
        """
        inputs = self._inputs_for_fixed_effects("average effects")
        result, source = average_effects(self._result, inputs, chosen_rows(inputs.design, where))
        margins = type(self)(result, source)
        left_out = [note for note in result.notes if note.kind != NoteKind.MEANING]
        cautions = [*too_sparse(result, "average effects"), *few_periods(result)]
        # The fit has warned of its own gaps already.
        if np.any(result.fit.diagnostics.status == Status.ALL_PREDICTED):
            left_out += explanations.on_gaps(margins._view())
        warn_each([*left_out, *explanations.on_cautions(margins._view(), cautions)])
        return margins

    def _fit_inputs(self, what: str) -> FitInputs:
        if not isinstance(source := self._data(what), FitInputs):
            raise DyadregError(f"These are aggregates; ask the fit itself for {what}.")
        return source

    def _inputs_for_fixed_effects(self, what: str) -> FitInputs:
        """The inputs for refitting the fixed effects. `what` names the request in any refusal."""
        if refusal := self._result.estimand.refusal(what):
            raise DyadregError(refusal)
        if not self._result.fit.estimator.estimates_fixed_effects:
            raise DyadregError(
                f"The conditional estimator cannot give {what}: it differences the fixed effects "
                "out and never estimates them. On a dense network, refit with method='bc'; for "
                "effects in log points from this fit, use elasticities()."
            )
        return self._fit_inputs(what)
