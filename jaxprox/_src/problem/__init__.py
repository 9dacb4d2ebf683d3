"""The problem as users state it and as methods see it. It knows no method."""
