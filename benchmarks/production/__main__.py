"""`python -m benchmarks.production`."""

from .run import main

if __name__ == "__main__":
    main()
