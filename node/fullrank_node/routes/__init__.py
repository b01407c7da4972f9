"""What a node does for the requests that the guard has let through."""
