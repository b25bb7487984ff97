//! Outside clients: backbone.
