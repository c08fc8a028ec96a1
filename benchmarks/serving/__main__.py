"""`python -m benchmarks.serving`."""

from .run import main

if __name__ == "__main__":
    main()
