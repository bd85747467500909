"""`python -m bh_solvers` is `bh-ptycho`."""

from bh_solvers.cli.main import main

if __name__ == "__main__":
    main()
