"""The report's figures, as methods of a result."""

from sae_dist.results.folder import Contents


class Plots:
    _contents: Contents
