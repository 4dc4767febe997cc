"""M-quantile estimation, with a law and a route of its own."""
