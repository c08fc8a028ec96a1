"""`python -m benchmarks.growth`."""

from .run import main

if __name__ == "__main__":
    main()
