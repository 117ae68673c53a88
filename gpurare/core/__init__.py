"""What every layer uses: arrays, limits, the random stream, moments and plans."""
