//! Who may connect, and how: TLS, address allow-lists and credentials.

mod access;
mod session;

pub use access::{Access, Credentials, Grant};
pub use session::Tls;

use std::net::IpAddr;
use std::sync::Arc;

/// The rules for every endpoint.
#[derive(Default)]
pub struct Security {
    pub access: Arc<Access>,
}

impl Security {
    pub fn admits(&self, _endpoint: &str, _peer: IpAddr) -> bool {
        true
    }

    /// The TLS session for a new connection, if its endpoint has TLS. `dialled` is the host name
    /// of an outgoing link.
    pub fn tls(&self, _endpoint: &str, _dialled: Option<&str>) -> anyhow::Result<Option<Box<Tls>>> {
        Ok(None)
    }
}
