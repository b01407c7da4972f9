"""Reading the arguments and flags that several commands share. Start at `cluster`."""
