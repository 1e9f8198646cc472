"""The account of every person, visit and file: whether it is used and, if not, why."""
