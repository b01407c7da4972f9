"""Words in a gateway's log that the program which started it looks for."""

CONVERTING = "Converting the catalog"
