"""The kinds of dataset that the commands take, each with its reader beside its writer."""
