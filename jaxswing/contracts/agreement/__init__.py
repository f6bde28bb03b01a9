"""The long-term supply agreement."""
