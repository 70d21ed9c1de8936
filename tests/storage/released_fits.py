"""One result of each kind, as releases saved them in `tests/data/version<format>_*.dyadreg`."""

import numpy as np
import pandas as pd

import dyadreg
from tests.networks import flows


def results_of_each_kind():
    data = flows(24, years=3).assign(rare=lambda d: 1 * ((d.i * 7 + d.j) % 97 == 0))
    first_year, grid = data[data.t == 0], {"quantiles": [0.4, 0.7], "within_groups": True}
    plain = dyadreg.distreg("y ~ x + C(d) + rare | i + j", first_year, event="above")
    panel = dyadreg.distreg("y ~ x + i(t, d) | i^t + j^t + i^j", data, event="below")
    labels = first_year.assign(y=pd.qcut(first_year.y, 3, ["low", "middle", "high"]))
    corrected = plain.fit([0.3, 0.6], method="bc", cov_type="pair")
    return {
        "coefficients": plain.fit([0.001, 0.3, 0.6, 0.9]),
        "elasticities": plain.fit([0.3, 0.6, 0.9], cov_type="node").elasticities(),
        "pooled": panel.fit_pooled(**grid).elasticities(),
        "difference": dyadreg.difference(plain.fit([0.3, 0.6], cov_type="pair"), corrected),
        "margins": corrected.get_margeff(),
        "categories": dyadreg.distreg("y ~ x | i + j", labels, event="below").fit(
            method="mle", cov_type="model"
        ),
        "link": dyadreg.logit("I(y > 60) ~ x + d | i + j", first_year).fit(),
    }


def results_new_in_version_5():
    data = flows(24, years=3).assign(region=lambda d: d.i // 2)
    first_year = data[data.t == 0]
    plain = dyadreg.distreg("y ~ x + d | i + j", first_year, event="above")
    effects = plain.fit([0.4, 0.7], cov_type="node").elasticities()
    placebo = effects.placebo(draws=4)
    matched = dyadreg.distreg("y ~ x + d | i^j + t", data, event="above")
    by_year = dyadreg.distreg("y ~ x + i(t, d) | i^t + j^t", data, event="above")
    far = first_year.assign(x=first_year.x.mask(first_year.y == first_year.y.max(), 60))
    return {
        "matched": matched.fit([0.4, 0.7], cluster="region", cov_adjust=True),
        "placebo": placebo,
        "beyond_placebo": dyadreg.difference(effects, placebo),
        "aggregate": by_year.fit([0.4, 0.7]).aggregate("d"),
        "marked": dyadreg.distreg("y ~ x + d | i + j", far, event="below").fit([0.4, 0.7]),
    }


def frames_of(res):
    """What a program reads from results, by column, in values that JSON can hold."""
    frames = {
        "tidy": res.tidy(),
        "conf_band": res.conf_band(draws=200),
        "cov_params": pd.DataFrame({"cov": np.ravel(res.cov_params())}),
        "diagnostics": pd.DataFrame(res.diagnostics).T if res.params.ndim == 1 else res.diagnostics,
    }
    return {
        name: {column: values.infer_objects().tolist() for column, values in frame.items()}
        for name, frame in frames.items()
    }
