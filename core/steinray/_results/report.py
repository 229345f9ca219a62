"""A result as one HTML page. It is built as a tree, so that whatever a user wrote can only become text."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, tostring

import numpy as np

from steinray._diagnostics.evidence import LogEvidence
from steinray._diagnostics.findings import findings_of
from steinray._diagnostics.verdict import Verdict
from steinray._errors import printable
from steinray._results import report_pictures
from steinray._results.fit import NO_FIT, Fit, panels_of
from steinray._types import Array
from steinray._version import __version__

if TYPE_CHECKING:
    import pandas as pd

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_ROWS, _MOST_MARGINALS = 200, 12
_HEADINGS = "Mean", "Sd", "90% interval", "ESS", "R-hat"
_ONLY_SAMPLED = "The sampler’s checks passed. They say that the draws follow the model, not that the model is right."
_KEY = (
    "The dark band holds 90% of the model’s predictions, and the light one 90% of new data. If the model fits, the "
    "residuals show no pattern, and about 95% of them lie in the grey strip."
)


@dataclass(frozen=True, kw_only=True)
class Reported:
    """What the page shows of a result. `draws` are by label, and `prior` has a column for each label."""

    verdict: Verdict
    summary: "pd.DataFrame"
    draws: Mapping[str, Array]
    prior: Array | None
    fit: Fit | None
    log_evidence: LogEvidence | None
    source: Mapping[str, Any]
    settings: Mapping[str, Any]
    stats: Mapping[str, Any]
    version: str


def _tag(name: str, /, *content: Element | str, **attributes: str) -> Element:
    """`name` may end in `.class`. The content is either text or elements."""
    name, _, kind = name.partition(".")
    element = Element(name, {key: printable(value) for key, value in attributes.items()})
    element.attrib |= {"class": kind} if kind else {}
    element.text = printable("".join(part for part in content if isinstance(part, str)), keep="\n\t")
    element.extend([part for part in content if not isinstance(part, str)])
    return element


def _section(title: str, *content: Element, kind: str = "") -> Element:
    return _tag(f"section.{kind}", _tag("h2", title), *content)


def _bullets(sentences: Iterable[str]) -> Element:
    return _tag("ul", *(_tag("li", sentence) for sentence in sentences))


def _definitions(entries: Mapping[str, Any], kind: str = "") -> Element:
    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return "\n".join(f"{name} = {text(each)}" for name, each in value.items())
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    given = {name: value for name, value in entries.items() if value is not None}
    return _tag(f"dl.{kind}", *(_tag("div", _tag("dt", name), _tag("dd", text(each))) for name, each in given.items()))


def _verdict(result: Reported) -> list[Element]:
    """Warnings of fit come first, and green is kept for a result with nothing against it."""
    verdict, found = result.verdict, findings_of(result.verdict)
    doubts = [("Poor fit", "bad", found.misfit), ("The priors and the data disagree", "doubt", found.prior_conflict)]
    sections = [_section(title, _bullets(warnings), kind=kind) for title, kind, warnings in doubts if warnings]
    meaning, kind = verdict._meaning, "good" if verdict.status == "verified" else "doubt"
    if sections and kind == "good":
        meaning, kind = _ONLY_SAMPLED, ""
    basis = [_tag("p", f"Draws: {verdict.basis}")] if verdict.basis else []
    reasons = [_bullets(verdict.reasons)] if verdict.reasons else []
    return [*sections, _section(verdict.status.capitalize(), _tag("p", meaning), *basis, *reasons, kind=kind)]


def _other_warnings(result: Reported) -> list[Element]:
    found = findings_of(result.verdict)
    others = [each for each in result.verdict.warnings if each not in (*found.misfit, *found.prior_conflict)]
    return [_section("Warnings", _bullets(others))] if others else []


def _number(value: float, spread: float) -> str:
    """Down to the place of the third digit of `spread`."""
    if not math.isfinite(value):
        return "–"
    known = value and 0 < spread < math.inf
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 3 if known else 4
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:#.{min(max(digits, 2), 15)}g}"


def _estimates(result: Reported) -> Element:
    summary, rows = result.summary, []
    for name, row in summary.head(_MOST_ROWS).iterrows():
        mean, sd, low, high = (_number(row[column], row["sd"]) for column in ("mean", "sd", "q5", "q95"))
        ess = _number(np.minimum(row["ess_bulk"], row["ess_tail"]), 100)
        cells = mean, sd, f"{low} to {high}", ess, _number(row["r_hat"], 0.1)
        headed = (_tag("td", cell, **{"data-heading": text}) for text, cell in zip(_HEADINGS, cells, strict=True))
        rows.append(_tag("tr", _tag("th", str(name), scope="row"), *headed))
    head = (_tag("th", text, scope="col") for text in ("Parameter", *_HEADINGS))
    content = [_tag("div.scroll", _tag("table", _tag("thead", _tag("tr", *head)), _tag("tbody", *rows)))]
    if len(summary) > _MOST_ROWS:
        content.append(_tag("p.muted", f"These are the first {_MOST_ROWS} of {len(summary):,} parameters."))
    if evidence := result.log_evidence:
        content.append(_tag("p.muted", f"Log evidence: {evidence.value:.3f} ± {evidence.error:.3f}"))
    return _section("Estimates", *content)


def _fit(result: Reported) -> Element:
    if not result.fit:
        return _section("Fit", _tag("p.muted", NO_FIT))
    panels, notes = panels_of(result.fit)
    pictures = (
        _tag("img", src=report_pictures.of_panel(each), alt=f"The fit of {each.title or each.y_name or 'the data'}")
        for each in panels
    )
    key = [_KEY] if len(result.fit.draws) else []
    return _section("Fit", _tag("div.panels", *pictures), *(_tag("p.muted", note) for note in (*key, *notes)))


def _marginals(result: Reported) -> Element:
    labels, prior, pictures = list(result.draws), result.prior, []
    for i, name in enumerate(labels[:_MOST_MARGINALS]):
        if len(draws := result.draws[name][np.isfinite(result.draws[name])]):
            picture = report_pictures.of_marginal(name, draws, None if prior is None else prior[:, i])
            pictures.append(_tag("img", src=picture, alt=f"The posterior of {name}"))
    key = "This result holds no draws of its prior."
    if prior is not None:
        key = "Bars are the posterior. The line is the prior, which lies flat and low where the data decide the answer."
    if len(labels) > _MOST_MARGINALS:
        key += f" These are the first {_MOST_MARGINALS} of {len(labels):,} parameters."
    return _section("Priors and posteriors", _tag("div.marginals", *pictures), _tag("p.muted", key))


def _ranges(rows: list[int]) -> str:
    runs = ([row for _, row in run] for _, run in itertools.groupby(enumerate(rows), lambda pair: pair[1] - pair[0]))
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _inputs(result: Reported) -> Element:
    if not (source := result.source):
        lacking = (
            "This result does not record its priors or its noise: its model has none, or an earlier steinray wrote it."
        )
        return _section("Inputs", _tag("p.muted", lacking))
    rows = {"rows": f"{len(source['rows']):,} used: {_ranges(source['rows'])}"} if source.get("rows") else {}
    return _section("Inputs", _definitions({**source, **rows}))


def _cost(result: Reported) -> Element:
    stats = result.stats
    failed = f", of which {stats['failed_calls']:,} failed," if stats["failed_calls"] else ""
    spent = f"{stats['model_calls']:,} model calls{failed} in {stats['rounds']:,} rounds and {stats['seconds']:,.1f} s."
    again = (
        f"To repeat it, use steinray {result.version} with the seed {result.settings.get('seed')} and these settings."
    )
    return _section("Cost and settings", _tag("p", f"{spent} {again}"), _definitions(result.settings, "settings"))


def as_html(result: Reported) -> bytes:
    names = result.settings.get("name"), *map(result.source.get, ("formula", "file", "function"))
    title = str(next(filter(None, names), "A steinray result"))
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", title),
        _tag("style", files("steinray._results").joinpath("report.css").read_text("utf-8")),
    )
    body = _tag(
        "body",
        _tag("h1", title),
        *_verdict(result),
        _estimates(result),
        _fit(result),
        *_other_warnings(result),
        _marginals(result),
        _inputs(result),
        _cost(result),
        _tag("p.muted", f"This page was written by steinray {__version__}."),
    )
    return f"<!doctype html>\n{tostring(_tag('html', head, body, lang='en'), 'unicode', method='html')}\n".encode()
