"""Private: embedding what is new in an inbox, each batch whole and exactly once."""

from ncca_scale.jobs.batch.run import embed_inbox
from ncca_scale.jobs.batch.summary import BatchError, DriftError, Outcome, Summary

__all__ = ["BatchError", "DriftError", "Outcome", "Summary", "embed_inbox"]
