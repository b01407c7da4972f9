"""Moving files and folders between this machine and a cluster. Start at `uploads`."""
