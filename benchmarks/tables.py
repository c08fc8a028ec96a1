"""`python -m benchmarks.tables`."""

from .speed.tables import main

if __name__ == "__main__":
    main()
