"""The bridge to C++: loading the library, and calling it."""
