"""`python -m efpcli` is `efp`."""

from efpcli.cli.app import main

if __name__ == "__main__":
    main()
