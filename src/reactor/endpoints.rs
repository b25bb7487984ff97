//! The sockets that protocols ask for: listening, dialling and datagrams. The first reactor keeps them.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::protocol::{Endpoint, Kind, Multicast, Role};
use crate::ring::{Handle, Ring};
use crate::routing::ConnId;

/// The first and the longest wait after a failed accept or dial.
const ACCEPT_BACKOFF: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(250));
const DIAL_BACKOFF: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(5));
const DIAL_DEADLINE: Duration = Duration::from_secs(10);

/// A killed process's ring lets go of its port some tens of milliseconds after it has gone.
const BIND_PATIENCE: Duration = Duration::from_millis(500);

/// An endpoint with its socket bound, unless it dials.
pub struct Bound {
    pub kind: Kind,
    pub endpoint: Endpoint,
    pub address: Option<SocketAddr>,
    pub socket: Option<Socket>,
}

pub fn bind(kind: Kind, endpoint: Endpoint) -> anyhow::Result<Bound> {
    let (wanted, socket) = match endpoint.role {
        Role::Dial { .. } => return Ok(Bound { kind, endpoint, address: None, socket: None }),
        Role::Listen(address) => (address, listen(address)),
        Role::Datagram { bind, multicast } => (bind, bind_datagram(bind, multicast)),
    };
    let name = endpoint.name;
    let socket = socket.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow::anyhow!("{name}: {wanted} is in use; stop what holds it, or name another port")
        }
        io::ErrorKind::AddrNotAvailable => anyhow::anyhow!("{name}: {} is not an address of this host", wanted.ip()),
        _ => anyhow::anyhow!("{name}: cannot bind {wanted}: {error}"),
    })?;
    Ok(Bound { kind, endpoint, address: socket.local_addr()?.as_socket(), socket: Some(socket) })
}

fn listen(address: SocketAddr) -> io::Result<Socket> {
    let began = Instant::now();
    loop {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        match socket.bind(&address.into()).and_then(|()| socket.listen(i32::MAX)) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && began.elapsed() < BIND_PATIENCE => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome.map(|()| socket),
        }
    }
}

fn bind_datagram(address: SocketAddr, multicast: Option<Multicast>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_address(multicast.is_some())?;
    socket.bind(&address.into())?;
    // The kernel caps both at its own limits.
    socket.set_recv_buffer_size(4 << 20)?;
    socket.set_send_buffer_size(4 << 20)?;
    if let Some(Multicast { group, interface }) = multicast {
        socket.join_multicast_v4(&group, &interface)?;
        socket.set_multicast_if_v4(&interface)?;
        socket.set_multicast_ttl_v4(1)?;
        socket.set_multicast_all_v4(false)?;
    }
    Ok(socket)
}

/// A listener or an outgoing link, and when to try it next.
pub(super) struct Keeper {
    pub kind: Kind,
    pub endpoint: Endpoint,
    /// The listener, or the socket that is connecting.
    pub handle: Option<Handle>,
    /// The connection that the last dial made, and when.
    pub link: Option<(ConnId, Instant)>,
    pub due: Option<Instant>,
    failures: u32,
    dials: usize,
}

impl Keeper {
    pub fn new(kind: Kind, endpoint: Endpoint, handle: Option<Handle>, now: Instant) -> Self {
        Self { kind, endpoint, handle, link: None, due: Some(now), failures: 0, dials: 0 }
    }

    /// The address of the last dial.
    pub fn dialled(&self) -> Option<SocketAddr> {
        let Role::Dial { addresses, .. } = &self.endpoint.role else { return None };
        addresses.get(self.dials.checked_sub(1)?.checked_rem(addresses.len())?).copied()
    }

    /// Starts accepting, or dials. A dial that is still under way has timed out.
    pub fn attempt(&mut self, ring: &mut Ring, token: u64, now: Instant) -> io::Result<()> {
        self.due = None;
        match (&self.endpoint.role, &self.handle) {
            (Role::Dial { .. }, Some(_)) => return Err(io::ErrorKind::TimedOut.into()),
            (_, Some(listener)) => ring.accept(listener),
            (_, None) => {
                self.dials += 1;
                let to = self.dialled().ok_or(io::ErrorKind::AddrNotAvailable)?;
                let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
                let handle = ring.add(socket, token);
                ring.connect(&handle, to);
                (self.handle, self.due) = (Some(handle), Some(now + DIAL_DEADLINE));
            }
        }
        Ok(())
    }

    pub fn succeeded(&mut self) {
        self.failures = 0;
    }

    /// Waits longer after each failure: trying again at once would spin.
    pub fn back_off(&mut self, ring: &mut Ring, now: Instant) {
        let dials = matches!(self.endpoint.role, Role::Dial { .. });
        if let Some(handle) = self.handle.take_if(|_| dials) {
            ring.close(handle);
        }
        // A peer that accepts and hangs up at once must not be redialled at full speed.
        if self.link.take().is_some_and(|(_, since)| now - since >= DIAL_BACKOFF.1) {
            self.succeeded();
        }
        let (first, longest) = if dials { DIAL_BACKOFF } else { ACCEPT_BACKOFF };
        self.due = Some(now + longest.min(first * (1 << self.failures.min(16))));
        self.failures += 1;
    }

    /// Shutting a listener down frees its port at once, which closing alone does not.
    pub fn retire(self, ring: &mut Ring) {
        if let Some(handle) = self.handle {
            let _ = ring.socket(&handle).shutdown(Shutdown::Both);
            ring.close(handle);
        }
    }
}
