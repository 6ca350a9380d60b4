"""One loop, and the methods that it runs. None of them knows the verdict."""
