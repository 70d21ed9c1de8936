"""The simulated data and fits that the tests of reports share."""

import numpy as np

import dyadreg
from dyadreg import simulate

TRADE = simulate.gravity(100, seed=0)
LINKED = simulate.gravity(60, seed=0).assign(link=lambda d: 1 * (d.trade > 0))
LINKED["kind"] = np.array(["a", "b", "c"])[LINKED.index % 7 % 3]
EFFECTS = "exporter + importer"
BY_YEAR = "exporter^year + importer^year"
PANEL = simulate.panel(30, 6).draw(seed=0)
SMALL_PANEL = simulate.panel(26, 6).draw()
YEAR = SMALL_PANEL[SMALL_PANEL.year == 2004]
LEVELS = [0.55, 0.6, 0.7, 0.8, 0.9]
LABELS = {"rta": "RTA & 5% #1", "trade": "Trade_$", "exporter": "Origin", "year": "Year"}
AWKWARD = r"[a] _%&#$^~\{}<>| é ñ ş ą ő ß -- τ ≤ *"


def events(data=PANEL, reference=-1, **options):
    model = dyadreg.distreg(f"trade ~ i(since, ref={reference}) | {BY_YEAR}", data, event="above")
    return model.fit([0.5, 0.7], **options)


def fit_year(
    terms="rta + ldist", data=YEAR, effects="exporter + importer", event="below", **options
):
    model = dyadreg.distreg(f"trade ~ {terms} | {effects}", data, event=event)
    return model.fit(**{"quantiles": [0.2, 0.5, 0.7]} | options)


def fit_above(terms="ldist + legal", levels=(0.6, 0.95), **options):
    model = dyadreg.distreg(f"trade ~ {terms} | {EFFECTS}", LINKED, event="above")
    return model.fit(levels, **options)


def in_panel(effects=BY_YEAR, terms="rta", **options):
    return dyadreg.distreg(f"trade ~ {terms} | {effects}", PANEL).fit([0.5, 0.7], **options)
