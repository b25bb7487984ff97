//! Outside clients: mvd.
