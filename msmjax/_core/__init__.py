"""The graph, the sample, risk sets, the product integral, Newton's method and the statistic."""
