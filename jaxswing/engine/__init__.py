"""The one backward induction. It knows nothing of models."""
