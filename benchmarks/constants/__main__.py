"""`python -m benchmarks.constants`."""

from .run import main

if __name__ == "__main__":
    main()
