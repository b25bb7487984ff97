//! How a protocol is set up: its sockets, its limits, and one instance for each reactor.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::{Gate, Protocol};
use crate::routing::ReactorId;
use crate::security::Access;

/// The protocols that a reactor can run. The bridge is one that has no connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Astron,
    MsgLen,
    Amqp,
    Mvd,
    Magi,
    Bridge,
}

impl Kind {
    pub const ALL: [Self; 6] = [Self::Astron, Self::MsgLen, Self::Amqp, Self::Mvd, Self::Magi, Self::Bridge];

    pub fn name(self) -> &'static str {
        ["astron", "msglen", "amqp", "mvd", "magi", "bridge"][self as usize]
    }
}

/// Limits that every protocol applies in its own terms.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Bytes in one frame, header included.
    pub max_frame: usize,
    /// Subscriptions that one connection may hold.
    pub max_subscriptions: usize,
    /// How long a connection may take to log in.
    pub handshake_deadline: Duration,
}

/// What every protocol is told before it starts.
#[derive(Clone)]
pub struct Setup {
    pub reactors: usize,
    pub limits: Limits,
    pub access: Arc<Access>,
    /// The way out to the bridge.
    pub gate: Arc<Gate>,
    /// For whatever a protocol draws at random. A simulation fixes it.
    pub seed: u64,
}

/// A protocol, ready to run.
pub struct Service {
    pub kind: Kind,
    pub endpoints: Vec<Endpoint>,
    /// Called once on each reactor's own thread.
    pub instance: Box<dyn Fn(ReactorId) -> Box<dyn Protocol> + Send + Sync>,
}

/// A socket that a protocol wants.
#[derive(Clone, Debug)]
pub struct Endpoint {
    /// The flag that names it, such as `astron` or `astron-parent`.
    pub name: &'static str,
    pub role: Role,
}

#[derive(Clone, Debug)]
pub enum Role {
    /// Its connections are dealt to the reactors in turn.
    Listen(SocketAddr),
    /// One connection, on the first reactor, redialled with back-off whenever it is down.
    /// The addresses are tried in turn; `host` is the name that TLS checks.
    Dial { host: String, addresses: Vec<SocketAddr> },
    /// A UDP socket on the first reactor.
    Datagram { bind: SocketAddr, multicast: Option<Multicast> },
}

/// A group to join and send to, with a TTL of 1.
#[derive(Clone, Copy, Debug)]
pub struct Multicast {
    pub group: Ipv4Addr,
    pub interface: Ipv4Addr,
}

/// The other end of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    /// The name of the [`Endpoint`] that it came by.
    pub endpoint: &'static str,
    /// For a datagram socket, the address that it is bound to.
    pub address: SocketAddr,
}
