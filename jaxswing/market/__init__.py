"""Forward curves, discount curves and calendars."""
