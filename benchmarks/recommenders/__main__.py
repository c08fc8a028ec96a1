"""`python -m benchmarks.recommenders`."""

from .run import main

if __name__ == "__main__":
    main()
