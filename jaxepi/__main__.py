"""`python -m jaxepi`."""

from jaxepi.cli.main import as_process

raise SystemExit(as_process())
