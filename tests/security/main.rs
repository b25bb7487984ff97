//! TLS, allow-lists and credentials, over real sockets.

#[path = "../common/mod.rs"]
mod common;
#[path = "../admin/http.rs"]
mod http;

mod guards;
mod links;
mod pki;
mod tls;
