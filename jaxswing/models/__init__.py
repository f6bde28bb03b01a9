"""Price dynamics and their closed forms. Models know nothing of contracts."""
