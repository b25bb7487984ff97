//! The loop: completions in to the engine, its commands out to the ring.

use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use rustix::time::{ClockId, clock_gettime};
use socket2::{Socket, TcpKeepalive};

use super::endpoints::Keeper;
use super::pacing::Pacing;
use super::remote::Order;
use super::{Bound, Command, Commons, Engine, EngineOptions, Remote};
use crate::protocol::{Kind, Peer, Reason, Role, Service};
use crate::ring::{Event, Handle, Ring, RingError, RingOptions, return_free_memory};
use crate::routing::{ConnId, ConnMap, ReactorId};
use crate::security::Security;

/// The longest sleep, and how often spare memory is given back.
const HOUSEKEEPING: Duration = Duration::from_secs(1);

/// The sleep while waiting on other reactors, which do not announce that they have caught up.
const NAP: Duration = Duration::from_micros(200);

/// How long every reactor must have had nothing to route before connections are closed.
const SETTLING: Duration = Duration::from_millis(20);

/// Tokens with this bit name a keeper. The others are connection ids.
const KEEPER: u64 = 1 << 63;

#[derive(Clone, Copy, Debug)]
pub struct DriverOptions {
    pub ring: RingOptions,
    pub spin: Duration,
    pub send_buffer: Option<usize>,
    pub receive_buffer: Option<usize>,
    pub shutdown_deadline: Duration,
}

/// What every reactor of a relay is built from.
pub struct Plan {
    pub driver: DriverOptions,
    pub engine: EngineOptions,
    pub services: Vec<Service>,
    pub commons: Arc<Commons>,
    pub remote: Arc<Remote>,
    pub security: Arc<Security>,
}

#[derive(Clone, Copy)]
enum Stage {
    Running,
    /// Routing what was read. Holds since when this reactor has had nothing left to route.
    Settling(Option<Instant>),
    Flushing,
    Finished,
}

pub struct Reactor {
    me: ReactorId,
    plan: Arc<Plan>,
    engine: Engine,
    ring: Ring,
    handles: ConnMap<Handle>,
    datagram_sockets: Vec<(ConnId, Kind, &'static str)>,
    keepers: Vec<Keeper>,
    accepted: usize,
    pacing: Pacing,
    now: Instant,
    next_housekeeping: Instant,
    stage: Stage,
    stop_ordered: Instant,
    last_input: Instant,
}

impl Reactor {
    /// Call on the thread that will run it, once that is pinned.
    pub fn new(me: ReactorId, plan: Arc<Plan>, endpoints: Vec<Bound>) -> Result<Self, RingError> {
        let mut ring = Ring::new(&plan.driver.ring)?;
        ring.wake_on(plan.remote.desks[me.index()].waker.clone());
        let now = Instant::now();
        let mut reactor = Self {
            me,
            engine: Engine::new(me, plan.engine, plan.commons.clone(), &plan.services, (now, SystemTime::now())),
            ring,
            handles: ConnMap::default(),
            datagram_sockets: Vec::new(),
            keepers: Vec::new(),
            accepted: 0,
            pacing: Pacing::new(plan.driver.spin),
            now,
            next_housekeeping: now,
            stage: Stage::Running,
            stop_ordered: now,
            last_input: now,
            plan,
        };
        endpoints.into_iter().for_each(|bound| reactor.keep(bound));
        Ok(reactor)
    }

    pub fn run(mut self) {
        loop {
            self.turn();
            if matches!(self.stage, Stage::Finished) {
                return self.abandon();
            }
            self.wait();
        }
    }

    fn turn(&mut self) {
        self.now = Instant::now();
        self.engine.begin_turn(self.now);
        self.take_orders();
        let mut completions = 0;
        while let Some((token, event)) = self.ring.next_event() {
            self.handle(token, event);
            completions += 1;
        }
        self.engine.stats_mut().record_batch(completions);
        self.tend_keepers();
        self.advance_shutdown();

        let receivers = self.engine.end_turn();
        while self.engine.post_step() {}
        receivers.iter().for_each(|reactor| self.plan.remote.ring(reactor));
        while let Some((id, command)) = self.engine.next_command() {
            self.obey(id, command);
        }
        self.ring.throttle(self.engine.is_congested());

        if let Some(cause) = self.engine.take_failure() {
            self.plan.remote.fail(cause);
        }
        if self.now >= self.next_housekeeping {
            self.next_housekeeping = self.now + HOUSEKEEPING;
            self.engine.set_wall_clock(SystemTime::now());
            if self.engine.trim() {
                return_free_memory();
            }
        }
    }

    /// Submits the turn's requests and, if there is nothing else to do, polls and then sleeps.
    fn wait(&mut self) {
        if self.engine.awaits_seal() {
            // Its sender is a few instructions from done, unless it is waiting for this CPU.
            std::thread::yield_now();
        }
        let desk = &self.plan.remote.desks[self.me.index()];
        let is_called = || self.engine.has_work() || !desk.orders.is_empty();
        if self.ring.has_work() || is_called() {
            return self.ring.enter(Duration::ZERO);
        }

        let began = Instant::now();
        let (mut polled, mut is_needed) = (Duration::ZERO, false);
        while polled < self.pacing.effort() && !is_needed {
            std::hint::spin_loop();
            is_needed = self.ring.has_work() || is_called();
            polled = began.elapsed();
        }
        if is_needed {
            self.ring.enter(Duration::ZERO);
        } else {
            let may_sleep = desk.doorbell.may_sleep(|| !is_called());
            self.ring.enter(if may_sleep { self.patience(began + polled) } else { Duration::ZERO });
            desk.doorbell.awake();
        }
        self.pacing.record_gap(if is_needed { Duration::ZERO } else { began.elapsed() });
        self.engine.stats_mut().polling += polled;
    }

    fn patience(&self, now: Instant) -> Duration {
        let due = self.keepers.iter().filter_map(|keeper| keeper.due).chain(self.engine.next_deadline());
        let patience = due.fold(self.next_housekeeping, Instant::min).saturating_duration_since(now);
        if self.engine.is_congested() || !matches!(self.stage, Stage::Running) { patience.min(NAP) } else { patience }
    }

    fn take_orders(&mut self) {
        for _ in 0..self.plan.remote.desks[self.me.index()].orders.len() {
            match self.plan.remote.desks[self.me.index()].orders.pop() {
                Some(Order::Adopt(socket, kind, endpoint)) => self.adopt(socket, kind, endpoint),
                Some(Order::Call(call)) => {
                    let cpu = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
                    let stats = self.engine.stats_mut();
                    (stats.busy, stats.ring) = (stats.busy.max(cpu.saturating_sub(stats.polling)), self.ring.usage());
                    call(&mut self.engine);
                }
                Some(Order::Stop) if matches!(self.stage, Stage::Running) => {
                    (self.stage, self.stop_ordered) = (Stage::Settling(None), self.now);
                    self.keepers.drain(..).for_each(|keeper| keeper.retire(&mut self.ring));
                    self.engine.stop_reading();
                }
                Some(Order::Stop) | None => {}
            }
        }
    }

    fn handle(&mut self, token: u64, event: Event) {
        let (id, keeper) = (ConnId::from_bits(token), (token & !KEEPER) as usize);
        match event {
            Event::Received(bytes) => {
                self.last_input = self.now;
                self.engine.received(id, bytes);
            }
            Event::Sent(parcel, outcome) => self.engine.sent(id, parcel, outcome),
            Event::Ended(outcome) => self.engine.ended(id, outcome),
            Event::Datagram(from, bytes) => self.datagram(id, from, &bytes),
            Event::DatagramRefused(error) => {
                if let Some(kind) = self.datagram_kind(id) {
                    self.engine.warn(kind, "datagram_failed", format_args!("{error}"));
                }
            }
            Event::Accepted(Ok(socket)) => self.deal(keeper, socket),
            Event::Connected(Ok(())) => self.link(keeper),
            Event::Accepted(Err(error)) | Event::Connected(Err(error)) => self.keeper_failed(keeper, &error),
        }
    }

    fn obey(&mut self, id: ConnId, command: Command) {
        let Some(handle) = self.handles.get(id) else { return };
        match command {
            Command::Send(parcel, mode) => self.ring.send(handle, parcel, mode),
            Command::SendDatagram(to, bytes) => self.ring.send_to(handle, to, bytes),
            Command::StartReading if self.datagram_kind(id).is_some() => self.ring.receive_datagrams(handle),
            Command::StartReading => self.ring.receive(handle),
            Command::StopReading => self.ring.stop_receiving(handle),
            Command::Finish => drop(self.ring.socket(handle).shutdown(Shutdown::Write)),
            Command::Close { reset } => self.close(id, reset),
        }
    }

    fn close(&mut self, id: ConnId, reset: bool) {
        let Some(handle) = self.handles.remove(id) else { return };
        if reset {
            let _ = self.ring.socket(&handle).set_linger(Some(Duration::ZERO));
        }
        self.ring.close(handle);
        if let Some(keeper) = self.keepers.iter_mut().find(|keeper| keeper.link.is_some_and(|(link, _)| link == id)) {
            keeper.back_off(&mut self.ring, self.now);
        }
    }

    fn datagram(&mut self, id: ConnId, from: std::net::SocketAddr, bytes: &bytes::Bytes) {
        let Some(&(_, kind, endpoint)) = self.datagram_sockets.iter().find(|(socket, ..)| *socket == id) else {
            return;
        };
        if self.plan.security.admits(endpoint, from.ip()) {
            self.engine.datagram(id, from, bytes);
        } else {
            self.engine.warn(kind, "datagram_refused", format_args!("{from} is not in RINGFAN_ALLOW"));
        }
    }

    fn datagram_kind(&self, id: ConnId) -> Option<Kind> {
        self.datagram_sockets.iter().find(|(socket, ..)| *socket == id).map(|&(_, kind, _)| kind)
    }

    fn keep(&mut self, Bound { kind, endpoint, address, socket }: Bound) {
        let handle = socket.map(|socket| self.ring.add(socket, KEEPER | self.keepers.len() as u64));
        match (&endpoint.role, address, handle) {
            (Role::Datagram { .. }, Some(address), Some(handle)) => {
                let id = self.engine.open(kind, Peer { endpoint: endpoint.name, address }, None);
                self.datagram_sockets.push((id, kind, endpoint.name));
                self.attach(id, handle);
            }
            (_, _, handle) => {
                // Accepted sockets inherit these, which spares each of them the system calls.
                handle.iter().for_each(|listener| self.tune(listener));
                self.keepers.push(Keeper::new(kind, endpoint, handle, self.now));
            }
        }
    }

    fn tune(&self, handle: &Handle) {
        let (socket, options) = (self.ring.socket(handle), &self.plan.driver);
        // These fail only on a socket that is already dead, which its next request will report.
        let _ = socket.set_tcp_nodelay(true);
        let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)));
        let _ = options.send_buffer.map(|bytes| socket.set_send_buffer_size(bytes));
        let _ = options.receive_buffer.map(|bytes| socket.set_recv_buffer_size(bytes));
    }

    fn tend_keepers(&mut self) {
        for index in 0..self.keepers.len() {
            let keeper = &mut self.keepers[index];
            if keeper.due.is_some_and(|due| due <= self.now)
                && let Err(error) = keeper.attempt(&mut self.ring, KEEPER | index as u64, self.now)
            {
                self.keeper_failed(index, &error);
            }
        }
    }

    fn keeper_failed(&mut self, index: usize, error: &std::io::Error) {
        let Some(keeper) = self.keepers.get_mut(index) else { return };
        keeper.back_off(&mut self.ring, self.now);
        let (kind, name) = (keeper.kind, keeper.endpoint.name);
        match keeper.dialled() {
            Some(to) => self.engine.dial_failed(kind, name, format_args!("{name} {to}: {error}")),
            None => self.engine.warn(kind, "accept_failed", format_args!("{name}: {error}")),
        }
    }

    fn deal(&mut self, index: usize, socket: Socket) {
        let Some(keeper) = self.keepers.get_mut(index) else { return };
        keeper.succeeded();
        let (kind, endpoint) = (keeper.kind, keeper.endpoint.name);
        let reactor = ReactorId((self.accepted % self.plan.remote.desks.len()) as u8);
        self.accepted += 1;
        if reactor == self.me {
            self.adopt(socket, kind, endpoint);
        } else {
            self.plan.remote.order(reactor, Order::Adopt(socket, kind, endpoint));
        }
    }

    fn adopt(&mut self, socket: Socket, kind: Kind, endpoint: &'static str) {
        // A peer that has already reset has no address, though what it sent can still be read.
        let address = socket.peer_addr().ok().and_then(|address| address.as_socket());
        let mut address = address.unwrap_or(([0, 0, 0, 0], 0).into());
        address.set_ip(address.ip().to_canonical());
        let (peer, security) = (Peer { endpoint, address }, &self.plan.security);
        let id = if !matches!(self.stage, Stage::Running) {
            self.engine.refuse(kind, peer, Reason::SHUTDOWN, format_args!(""))
        } else if !security.admits(endpoint, address.ip()) {
            self.engine.refuse(kind, peer, Reason::ADDRESS_REFUSED, format_args!("not in RINGFAN_ALLOW"))
        } else {
            self.open(kind, peer, None)
        };
        let handle = self.ring.add(socket, id.to_bits());
        self.handles.insert(id, handle);
    }

    fn link(&mut self, index: usize) {
        let Some(keeper) = self.keepers.get_mut(index) else { return };
        let (Some(address), Some(handle)) = (keeper.dialled(), keeper.handle.take()) else { return };
        let (kind, endpoint) = (keeper.kind, keeper.endpoint.clone());
        let Role::Dial { host, .. } = &endpoint.role else { return };
        tracing::info!(endpoint = endpoint.name, %address, "connected");
        self.tune(&handle);
        let id = self.open(kind, Peer { endpoint: endpoint.name, address }, Some(host));
        (self.keepers[index].link, self.keepers[index].due) = (Some((id, self.now)), None);
        self.attach(id, handle);
    }

    fn open(&mut self, kind: Kind, peer: Peer, dialled: Option<&str>) -> ConnId {
        match self.plan.security.tls(peer.endpoint, dialled) {
            Ok(tls) => self.engine.open(kind, peer, tls),
            Err(error) => self.engine.refuse(kind, peer, Reason::TLS_ERROR, format_args!("{error}")),
        }
    }

    fn attach(&mut self, id: ConnId, handle: Handle) {
        self.ring.set_token(&handle, id.to_bits());
        self.handles.insert(id, handle);
    }

    /// Routing what was read may take half the deadline, and sending it the rest.
    fn advance_shutdown(&mut self) {
        let (spent, deadline) = (self.now - self.stop_ordered, self.plan.driver.shutdown_deadline);
        let unsettled = &self.plan.remote.unsettled;
        match self.stage {
            Stage::Running | Stage::Finished => {}
            Stage::Settling(since) => {
                let settled = self.engine.is_settled().then(|| since.unwrap_or(self.now));
                match (since, settled) {
                    (None, Some(_)) => drop(unsettled.fetch_sub(1, Ordering::AcqRel)),
                    (Some(_), None) => drop(unsettled.fetch_add(1, Ordering::AcqRel)),
                    _ => {}
                }
                self.stage = Stage::Settling(settled);
                let is_calm = unsettled.load(Ordering::Acquire) == 0
                    && settled.is_some_and(|since| self.now - since >= SETTLING)
                    && self.engine.is_settled();
                if is_calm || spent >= deadline / 2 {
                    self.engine.close_all();
                    (self.stage, self.last_input) = (Stage::Flushing, self.now);
                }
            }
            Stage::Flushing => {
                // Closing on a peer that is still writing would reset it, and lose what it has not read.
                let is_quiet = self.now - self.last_input >= SETTLING * 5;
                let mut open = self.handles.iter();
                if spent >= deadline || open.all(|(id, _)| is_quiet && self.engine.is_flushed(id)) {
                    self.stage = Stage::Finished;
                }
            }
        }
    }

    /// Resets whoever did not get everything, so that they cannot take it for a clean end.
    fn abandon(mut self) {
        let unflushed: Vec<_> =
            self.handles.iter().map(|(id, _)| id).filter(|&id| !self.engine.is_flushed(id)).collect();
        if !unflushed.is_empty() {
            tracing::warn!(connections = unflushed.len(), "RINGFAN_SHUTDOWN_DEADLINE passed with output unsent");
        }
        unflushed.into_iter().for_each(|id| self.close(id, true));
    }
}
