"""`python -m benchmarks.week`."""

from .run import main

if __name__ == "__main__":
    main()
