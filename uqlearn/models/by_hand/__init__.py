"""A solver that is run by hand, and the file that goes to and fro."""
