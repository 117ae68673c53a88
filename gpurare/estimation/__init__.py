"""From one goal to one value with its error bar."""
