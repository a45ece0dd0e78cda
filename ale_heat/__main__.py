"""`python -m ale_heat`."""

from ale_heat.cli.main import main

main()
