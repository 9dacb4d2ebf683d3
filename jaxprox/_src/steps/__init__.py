"""What methods share: their state, line searches, metrics, inner solves and working sets."""
