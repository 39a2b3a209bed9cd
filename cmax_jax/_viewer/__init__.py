"""Shows a trial in a browser. It knows shapes and their roles, and nothing of planning."""
