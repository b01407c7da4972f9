"""Waiting for the gateway's jobs, and telling what they did. Start at `waiting`."""
