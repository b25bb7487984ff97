//! Completions, turned into events.

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::os::fd::FromRawFd;
use std::{io, mem};

use bytes::Bytes;
use io_uring::cqueue;
use socket2::Socket;

use super::{Lent, Ring, Slot, kind};
use crate::ring::Parcel;
use crate::ring::queue::Completion;

/// Something that happened to a socket.
#[derive(Debug)]
pub enum Event {
    /// After an error the listener accepts nothing until [`Ring::accept`] is called again.
    Accepted(io::Result<Socket>),
    Connected(io::Result<()>),
    /// Bytes in a receive buffer, which returns to the pool when the last reference is dropped.
    Received(Bytes),
    /// The end of the peer's stream, or the error that ended it.
    Ended(io::Result<()>),
    /// The parcel, and how much of it went.
    Sent(Parcel, io::Result<usize>),
    Datagram(SocketAddr, Bytes),
    DatagramRefused(io::Error),
}

impl Ring {
    /// The next event from the last [`Self::enter`], with its socket's token.
    pub fn next_event(&mut self) -> Option<(u64, Event)> {
        loop {
            let completion = self.queue.next_completion()?;
            let (index, kind) = ((completion.tag >> 8) as usize, completion.tag as u8);
            let (slot, event) = match kind {
                kind::WAKE if completion.is_last() => {
                    self.watch_waker();
                    continue;
                }
                kind::WAKE => continue,
                // It waits on the peer, so the socket may be long closed.
                kind::SEND if cqueue::notif(completion.flags) => {
                    self.retire_transfer(index);
                    continue;
                }
                kind::CONNECT.. => self.transfer_completed(index, kind, completion),
                _ => (index, self.inbound_completed(index, kind, completion)),
            };
            let Slot { uses, closed, token, .. } = &mut self.lent.slots[slot];
            *uses -= u32::from(completion.is_last() || kind == kind::SEND);
            match event {
                Some(event) if !*closed => return Some((*token, event)),
                _ => self.free_if_done(slot),
            }
        }
    }

    fn inbound_completed(&mut self, index: usize, kind: u8, completion: Completion) -> Option<Event> {
        if completion.is_last() {
            self.lent.slots[index].inbound = None;
        }
        let (event, goes_on) = match (kind, completion.outcome()) {
            (kind::RECEIVE, _) => (self.received(index, completion), true),
            (kind::ACCEPT, Ok(_)) => {
                // SAFETY: the kernel made this descriptor for us just now.
                let socket = unsafe { Socket::from_raw_fd(completion.result) };
                (Some(Event::Accepted(Ok(socket))), true)
            }
            (kind::ACCEPT, Err(error)) => (Some(Event::Accepted(Err(error))), false),
            (_, Ok(len)) => {
                let landing = self.lent.slots[index].landing.as_mut();
                // SAFETY: this is the completion of the landing's one request.
                let datagram = landing.and_then(|landing| unsafe { landing.take(len) });
                (datagram.map(|(from, bytes)| Event::Datagram(from, bytes)), true)
            }
            (_, Err(error)) => (Some(Event::DatagramRefused(error)), true),
        };
        if goes_on {
            self.arm(index, kind);
        }
        event
    }

    fn received(&mut self, index: usize, completion: Completion) -> Option<Event> {
        let Lent { pool, slots, .. } = &mut *self.lent;
        let slot = &mut slots[index];
        if let Some(id) = cqueue::buffer_select(completion.flags) {
            // SAFETY: the completion names this buffer and length, and is seen once.
            let bytes = unsafe { pool.take(id, completion.outcome().unwrap_or(0)) };
            if !bytes.is_empty() {
                self.reads += 1;
                slot.last_served = self.reads;
                return Some(Event::Received(bytes));
            }
        }
        match -completion.result {
            libc::ECANCELED => None,
            libc::ENOBUFS => {
                self.shortages += 1;
                slot.starved = true;
                slot.uses += 1;
                self.starved.push(Reverse((slot.last_served, index)));
                None
            }
            _ => {
                slot.wants_input = false;
                Some(Event::Ended(completion.outcome().map(drop)))
            }
        }
    }

    fn retire_transfer(&mut self, index: usize) -> Parcel {
        self.idle_transfers.push(index);
        mem::take(&mut self.lent.transfers[index].parcel)
    }

    fn transfer_completed(&mut self, index: usize, kind: u8, completion: Completion) -> (usize, Option<Event>) {
        let parcel = if completion.is_last() {
            self.retire_transfer(index)
        } else {
            // A zero-copy send: the kernel reads the original until its notification.
            self.lent.transfers[index].parcel.clone()
        };
        let slot = self.lent.transfers[index].slot;
        self.lent.slots[slot].outbound.take_if(|tag| *tag == completion.tag);
        let event = match (kind, -completion.result) {
            (kind::CONNECT, _) => Some(Event::Connected(completion.outcome().map(drop))),
            (kind::SEND_TO, _) => completion.outcome().err().map(Event::DatagramRefused),
            // The last two are zero-copy running short of locked or socket memory.
            (_, libc::EAGAIN | libc::ENOMEM | libc::ENOBUFS) => Some(Event::Sent(parcel, Ok(0))),
            _ => Some(Event::Sent(parcel, completion.outcome())),
        };
        (slot, event)
    }
}
