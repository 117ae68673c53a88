"""From tail probabilities to what users ask for: curves, quantiles and shortfalls."""
