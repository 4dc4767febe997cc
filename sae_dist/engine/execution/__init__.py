"""The Dask graph: blocks of draws, merging trees and checkpoints."""
