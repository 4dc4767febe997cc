"""The report: one page that opens offline."""

from sae_dist.results.folder import Contents


def build_report(contents: Contents) -> bytes:
    return b""
