"""Power flow: pandapower's, and the batched Newton evaluator."""
