"""Machine code from Python that describes it, without a C compiler. It knows no equation."""
