//! One client's socket: its output, and the requests that must each be answered before the next.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

use anyhow::{Context, anyhow};
use bytes::{Buf, Bytes, BytesMut};
use socket2::{Domain, Socket, Type};

use crate::ring::{Event, Handle, Parcel, Ring, SendMode};

pub struct Link {
    handle: Handle,
    target: SocketAddr,
    /// Whole frames that have not been handed to the ring.
    pub output: BytesMut,
    /// What is left of the send in flight.
    sending: Bytes,
    /// Here unless it is in flight.
    parcel: Option<Parcel>,
    script: VecDeque<Vec<u8>>,
    /// For the connection, or for the answer to a step of the script.
    is_waiting: bool,
}

impl Link {
    pub fn dial(ring: &mut Ring, target: SocketAddr, token: usize, script: Vec<Vec<u8>>) -> anyhow::Result<Self> {
        let socket = Socket::new(Domain::for_address(target), Type::STREAM, None)
            .context("cannot open another socket (the limit is `ulimit -Hn`)")?;
        socket.set_tcp_nodelay(true)?;
        let handle = ring.add(socket, token as u64);
        ring.connect(&handle, target);
        let (output, sending, parcel) = (BytesMut::new(), Bytes::new(), Some(Parcel::default()));
        Ok(Self { handle, target, output, sending, parcel, script: script.into(), is_waiting: true })
    }

    /// Deals with an event, unless it is input, which it returns.
    pub fn handle(&mut self, ring: &mut Ring, event: Event) -> anyhow::Result<Option<Bytes>> {
        match event {
            Event::Received(bytes) => return Ok(Some(bytes)),
            Event::Connected(outcome) => {
                outcome.with_context(|| format!("cannot connect to {}", self.target))?;
                ring.receive(&self.handle);
                self.answered();
            }
            Event::Sent(mut parcel, outcome) => {
                self.sending.advance(outcome.map_err(|error| closed(Err(error)))?);
                parcel.clear();
                self.parcel = Some(parcel);
            }
            Event::Ended(outcome) => return Err(closed(outcome)),
            Event::Accepted(_) | Event::Datagram(..) | Event::DatagramRefused(_) => {}
        }
        Ok(None)
    }

    /// Moves on to the script's next step.
    pub fn answered(&mut self) {
        let step = self.script.pop_front();
        self.is_waiting = step.is_some();
        self.output.extend_from_slice(&step.unwrap_or_default());
    }

    pub fn extend_script(&mut self, steps: impl IntoIterator<Item = Vec<u8>>) {
        self.script.extend(steps);
        if !self.is_waiting {
            self.answered();
        }
    }

    /// Whether it is connected and every step so far has had its answer.
    pub fn is_through(&self) -> bool {
        !self.is_waiting
    }

    /// Whether the kernel has taken all the output.
    pub fn is_flushed(&self) -> bool {
        self.sending.is_empty() && self.output.is_empty()
    }

    pub fn flush(&mut self, ring: &mut Ring) {
        if self.is_flushed() {
            // Letting go of the last send lets the output reuse its memory.
            self.sending = Bytes::new();
        } else if let Some(mut parcel) = self.parcel.take() {
            if self.sending.is_empty() {
                self.sending = self.output.split().freeze();
            }
            parcel.share(self.sending.clone());
            ring.send(&self.handle, parcel, SendMode::WhenReady);
        }
    }

    pub fn stop_reading(&self, ring: &mut Ring) {
        ring.stop_receiving(&self.handle);
    }

    pub fn close(self, ring: &mut Ring) {
        ring.close(self.handle);
    }
}

fn closed(outcome: io::Result<()>) -> anyhow::Error {
    let cause = outcome.err().map(|error| format!(": {error}")).unwrap_or_default();
    anyhow!("the relay closed a connection{cause}; its log should say why")
}
