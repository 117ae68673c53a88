"""The kinds of problem, worded as messages name them."""

FIXED_SUM, RANDOM_SUM = "a fixed sum", "a random sum"
HORIZON, FOR_EVER = "a maximum over a horizon", "a maximum with no horizon"
