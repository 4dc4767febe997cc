"""Put the parts into one page, which may run and load nothing but itself."""

import base64
import hashlib
import re
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from sae_dist.errors import plural
from sae_dist.figures.marks import number
from sae_dist.results.maps.outlines import outlines
from sae_dist.results.maps.shading import NO_ESTIMATE, WITHHELD
from sae_dist.results.report.fits import describe_fits
from sae_dist.results.report.gallery import Gallery
from sae_dist.results.report.omissions import Omissions
from sae_dist.results.report.overview import overview
from sae_dist.results.report.recipe import job_as_toml
from sae_dist.results.report.views import choose_views, encode
from sae_dist.results.stored.folder import Contents
from sae_dist.results.summary import cv_thresholds
from sae_dist.results.validation.narrative import Narrative

_PACKAGE = "sae_dist.results.report"
_STYLES = ("page", "where", "tables", "print")
_SCRIPTS = ("dom", "words", "tooltip", "zoom", "map", "legend", "ranking", "table", "main")


def render_page(contents: Contents, omissions: Omissions) -> bytes:
    views = choose_views(contents, omissions)
    drawn, gallery = None, Gallery()
    with omissions.attempt("the map"):
        drawn = outlines(contents)
    with omissions.attempt("the figures"):
        gallery.fill(contents, views[0], omissions)
    if contents.validation:
        with omissions.attempt("the validation's figures"):
            gallery.add_validation(contents.validation)
    data = encode(views, contents) | {
        "map": drawn and drawn.for_script({view.level for view in views if view.whole}),
        "greys": {"none": NO_ESTIMATE, "withheld": WITHHELD},
        "countsPeople": contents.run["job"]["household_size"] != 1,
    }
    style = _joined("styles", _STYLES, "css") + gallery.style_sheet
    script = f'"use strict";\n{{\n{_joined("scripts", _SCRIPTS, "js")}}}'
    template = _environment().get_template("page.html")
    page = template.render(
        run=contents.run,
        overview=overview(contents, views),
        lead=views[0],
        shapes=drawn and drawn.shapes,
        thresholds=cv_thresholds(contents),
        sections=gallery.sections,
        fits=describe_fits(contents, omissions),
        validation=contents.validation and Narrative(contents.validation),
        job=job_as_toml(contents),
        omissions=omissions,
        data=data,
        style=Markup(style),
        script=Markup(script),
        policy=_policy(style, script),
    )
    return page.encode("utf-8", "replace")


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(_PACKAGE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"plural": plural, "figure": _figure, "with_code": _with_code}
    compact_json = {"separators": (",", ":"), "ensure_ascii": False, "allow_nan": False}
    environment.policies["json.dumps_kwargs"] = compact_json
    return environment


def _joined(folder: str, names: tuple[str, ...], ending: str) -> str:
    files = resources.files(_PACKAGE) / folder
    return "".join((files / f"{name}.{ending}").read_text("utf-8") for name in names)


def _policy(style: str, script: str) -> str:
    def only(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    return (
        f"default-src 'none'; script-src {only(script)}; style-src {only(style)}; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )


def _with_code(message: str) -> Markup:
    """Messages put the job's keys between backticks."""
    return Markup(re.sub(r"`([\w .=-]+)`", r"<code>\1</code>", str(Markup.escape(message))))


def _figure(value: Any) -> str:
    return (value or "") if value is None or isinstance(value, str) else number(value, 4)
