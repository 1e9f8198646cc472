from tests.execution.commands import tiny  # noqa: F401
