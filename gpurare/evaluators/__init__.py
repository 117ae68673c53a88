"""Each evaluator gives the tail or the stop-loss of one quantity. `choice` puts them together for a model."""
