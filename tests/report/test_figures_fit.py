"""On random ranges, panel counts and labels, no text in a figure overlaps another or is cut off."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import dyadreg
from tests.networks import network

WORDS = ["log", "distance", "between", "the", "two", "capitals", "WWW", "(km)", "≥", "common_law"]
DATA = network(45).assign(**{f"x{n}": lambda d, n=n: np.cos(d.index * (n + 1.3)) for n in range(7)})


def label(rng, longest=70):
    """Words, or now and then one long word."""
    text = (" " if rng.random() < 0.85 else "_").join(rng.choice(WORDS, 14))
    return text[: rng.integers(3, longest)].strip()


def random_figure(rng):
    kind = rng.choice(["quantiles", "tail", "values", "categories", "terms", "events", "ratio"])
    terms = ["a", "b", *(f"x{n}" for n in range(7))][: rng.choice([1, 2, 3, 3, 4, 5, 6, 9])]
    size = 10.0 ** rng.integers(-6, 10)
    data = DATA.assign(y=size * rng.choice([np.exp(4 * DATA.y), 1000 + DATA.y, DATA.y]))
    labels = {name: label(rng) for name in [*terms, "y"]}
    levels = np.sort(rng.uniform(0.2, 0.9, rng.integers(2, 7)))
    if kind == "tail":
        levels = np.linspace(0.9875, 0.999, 5) if rng.random() < 0.5 else np.linspace(0.9, 0.903, 4)
    if kind == "categories":
        names = [f"{label(rng, 30)} {n}" for n in range(rng.integers(3, 10))]
        data, levels = data.assign(y=pd.qcut(DATA.y, len(names), names)), None
    if kind == "events":
        steps = np.arange(rng.integers(3, 25)) * rng.choice([1, 4]) + rng.choice([-3, 1960])
        data["since"] = rng.choice([-99, *steps], len(data))
        terms, labels = ["i(since, ref=-99)"], {"y": labels["y"], "since": label(rng)}
    model = dyadreg.distreg(f"y ~ {' + '.join(terms)} | i + j", data)
    res, options = model.fit(levels, n_jobs=1), {"labels": labels}
    if kind == "terms":
        return res.at(res.params.columns[0]).plot(**options)
    if kind == "ratio":
        return (
            res.plot_ratio(terms[0], terms[-1], **options)
            if terms[1:]
            else res.plot_sparsity(**options)
        )
    options |= {
        "draws": 200,
        "compare": {label(rng, 50) + "!" * n: res for n in range(rng.integers(4))},
    }
    if kind == "events":
        return res.plot_event_study(**options)
    return res.plot(x="threshold" if kind == "values" else None, **options)


def texts_of(figure):
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.texts)]
    for ax in figure.axes:
        texts += [ax.title, *ax.texts]
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
            texts += [tick.label1 for tick in ticks if low <= tick.get_loc() <= high]
            texts += [axis.label, axis.get_offset_text()]
    return [text for text in texts if text.get_visible() and text.get_text()]


@pytest.mark.sweep(every=6)
@pytest.mark.filterwarnings("error:constrained_layout")
@pytest.mark.parametrize("seed", range(24))
def test_no_text_overlaps_or_is_clipped(seed):
    figure = random_figure(np.random.default_rng(seed))
    figure.canvas.draw()
    boxes = [(text.get_window_extent().padded(-0.5), text.get_text()) for text in texts_of(figure)]
    for box, text in boxes:
        assert figure.bbox.contains(*box.min), text
        assert figure.bbox.contains(*box.max), text
    for (one, first), (other, second) in combinations(boxes, 2):
        assert not one.overlaps(other), (first, second)
    for ax in figure.axes:
        assert min(ax.bbox.size) > 0.7 * figure.dpi  # The words have left room for the plot.
