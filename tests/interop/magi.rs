//! Outside clients: magi.
