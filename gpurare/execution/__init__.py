"""Where and for how long replicates run: options, threads, executors and the clock."""
