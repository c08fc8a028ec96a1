"""`python -m benchmarks.targets`."""

from .accuracy.targets import main

if __name__ == "__main__":
    main()
