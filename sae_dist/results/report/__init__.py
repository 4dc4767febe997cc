"""The report: one page that opens offline."""

from sae_dist.results.report.omissions import Omissions
from sae_dist.results.stored.folder import Contents

_APOLOGY = (
    b'<!doctype html><html lang="en"><meta charset="utf-8"><title>No report</title>'
    b"<p>The report could not be built. The estimates are not affected, and are in estimates.csv. "
    b"<code>sae-dist report</code> with this folder's name tries again, and says what went wrong."
)


def build_report(contents: Contents) -> bytes:
    """A part that fails is left out, with a warning and a note in the page."""
    omissions, page = Omissions(), _APOLOGY
    with omissions.attempt("its page"):
        from sae_dist.results.report.page import render_page

        page = render_page(contents, omissions)
    omissions.warn()
    return page
