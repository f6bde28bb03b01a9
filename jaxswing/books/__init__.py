"""Many contracts or scenarios at once, on every device."""
