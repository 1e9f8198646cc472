"""The commands: arguments in, settings out."""
