"""Many estimates from one file of jobs."""

from gpurare.batch.runner import run_batch

__all__ = ["run_batch"]
