"""Effects on the outcome itself, from a conditional fit."""

from typing import Any, TypeVar

from dyadreg.errors import DyadregError
from dyadreg.fitting.refit import FitInputs
from dyadreg.inference.elasticities import elasticities
from dyadreg.report import notes
from dyadreg.results.estimates import Estimates, FrameOrSeries
from dyadreg.vocabulary.notes import NoteKind, warn_each, warn_together

E = TypeVar("E", bound="OutcomeEffects[Any]")


class OutcomeEffects(Estimates[FrameOrSeries]):
    """The method of results that turns log odds into effects on the outcome."""

    def elasticities(self: E, *, scale: str = "log", bandwidth: float | None = None) -> E:
        """Each term's effect on the outcome in log points, at each threshold.

        It says how far a conditional quantile that equals the threshold moves for one unit of the
        term. Positive means a higher outcome, whichever way the model's `event` runs. It needs the
        conditional estimator, and so suits sparse networks and pair effects. A pooled fit gives
        the mean over its thresholds.

        Parameters
        ----------
        scale : {"log", "level"}
            Log points, or the outcome's own units, which suit a score or an outcome with negative
            values. An outcome that the formula has logged is not logged again.
        bandwidth : float, optional
            Half the width of the window around each threshold: in log points, or for ``"level"``
            in standard deviations of the outcome. By default the data choose it.

        Returns
        -------
        DistRegResults or LogitResults
            With the effects as `params`, and with bands, tests, tables and plots as usual.
            `diagnostics` gains ``bandwidth``, ``window_low``, ``window_high``, ``slope``,
            ``slope_se``, ``n_loose`` and ``n_strict``. There is no effect at the zeros, or where
            the slope is within one standard error of zero.

        See Also
        --------
        get_margeff : Effects on the event's probability, on a dense network.
        counterfactual : The effect of a large change on the whole distribution.

        Notes
        -----
        With P(y > c) = Λ(π(c)), the effect is θ/s, where s = −∂π/∂log c is the slope of the index.
        Quadruples whose dyads are compared with the two ends of a window around c identify s free
        of the fixed effects, just as ordinary quadruples identify θ.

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
        if self._result.fit.estimator.has_effects:
            raise DyadregError(
                "Elasticities come from the conditional estimator, so refit with method='cmle'. "
                f"From this fit by {self.method!r}, counterfactual(...).quantile_effects() gives "
                "effects in log points."
            )
        inputs = self._data("elasticities")
        assert isinstance(inputs, FitInputs)
        effects = type(self)(*elasticities(self._result, inputs, scale, bandwidth))
        view = effects._view()
        on_gaps = [note for note in view.notes if note.kind == NoteKind.GAP]
        warn_together(notes.on_missing(view) + on_gaps)
        warn_each(note for note in view.notes if note.kind == NoteKind.CAUTION)
        warn_each(notes.on_cautions(view, (caution for caution in view.cautions if caution.warns)))
        return effects
