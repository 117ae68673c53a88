"""From one estimand to one value with its error bar."""
