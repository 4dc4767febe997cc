"""Build Dask graphs, and run them on the user's cluster or on a local one."""

from sae_dist.cluster.graph import Graph
from sae_dist.cluster.runner import Cluster

__all__ = ["Cluster", "Graph"]
