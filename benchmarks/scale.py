"""`python -m benchmarks.scale`."""

from .speed.scale import main

if __name__ == "__main__":
    main()
