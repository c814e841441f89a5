"""`python -m stochroute`."""

from stochroute.cli.main import main

if __name__ == "__main__":
    main()
