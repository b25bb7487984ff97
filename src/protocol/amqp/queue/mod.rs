//! A queue, on the reactor that owns it.

mod consumers;
pub mod death;
mod ready;

pub use consumers::{Consumer, Holder, Recipient, TRANSIT_BYTES, Window};
pub use ready::Entry;

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;

use super::arena::Key;
use super::ledger::Ledger;
use super::message::Stored;
use super::topology::{Overflow, QueueSpec};
use consumers::Consumers;
use death::{Cause, Morgue};
use ready::Ready;

/// What a consumer makes of a delivery.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Acknowledge,
    Requeue,
    Discard,
}

impl Verdict {
    pub const ALL: [Self; 3] = [Self::Acknowledge, Self::Requeue, Self::Discard];
}

/// A message that is out, and not yet acknowledged.
struct Loan {
    entry: Entry,
    holder: Holder,
    /// Absent for `basic.get`.
    subscription: Option<Key>,
}

pub struct Queue {
    pub id: Key,
    pub spec: Arc<QueueSpec>,
    pub ready: Ready,
    pub consumers: Consumers,
    loans: HashMap<u64, Loan>,
    last_serial: u64,
    pub last_used: Instant,
    /// When its timer is set for.
    pub alarm: Option<Instant>,
    /// Whether it is listed to be served.
    pub is_stirred: bool,
    /// When it last had a backlog to deliver and could, or began to have one.
    pub last_moved: Instant,
}

impl Queue {
    pub fn new(id: Key, spec: Arc<QueueSpec>, now: Instant) -> Self {
        Self {
            id,
            ready: Ready::default(),
            consumers: Consumers::new(spec.policy.has_single_consumer),
            spec,
            loans: HashMap::default(),
            last_serial: Entry::NO_SERIAL,
            last_used: now,
            alarm: None,
            is_stirred: false,
            last_moved: now,
        }
    }

    pub fn unacknowledged(&self) -> usize {
        self.loans.len()
    }

    /// Lists it to be served, once.
    pub fn stir(&mut self, stirred: &mut VecDeque<Key>) {
        if !std::mem::replace(&mut self.is_stirred, true) {
            stirred.push_back(self.id);
        }
    }

    /// Gives an arriving message its serial, priority and deadline.
    pub fn admit(&mut self, stored: Rc<Stored>, now: Instant, ledger: &Ledger) -> Entry {
        let (policy, properties) = (&self.spec.policy, stored.message().properties());
        let time_to_live = [policy.message_ttl, properties.time_to_live()].into_iter().flatten().min();
        let priority = properties.priority().min(policy.max_priority);
        self.last_serial += 1;
        Entry {
            serial: self.last_serial,
            expires: time_to_live.map(|time| now + time),
            priority,
            stored,
            is_redelivered: false,
            _charge: ledger.charge(Entry::BYTES),
        }
    }

    fn exceeds_limits(&self, length: usize, body_bytes: usize) -> bool {
        let policy = &self.spec.policy;
        policy.max_length.is_some_and(|most| length as u64 > most)
            || policy.max_bytes.is_some_and(|most| body_bytes as u64 > most)
    }

    pub fn rejects(&self, body_len: usize) -> bool {
        self.spec.policy.overflow != Overflow::DropHead
            && self.exceeds_limits(self.ready.len() + 1, self.ready.body_bytes() + body_len)
    }

    /// Drops from the head what is over the length limit.
    pub fn trim(&mut self, morgue: &mut Morgue) {
        while self.spec.policy.overflow == Overflow::DropHead
            && self.exceeds_limits(self.ready.len(), self.ready.body_bytes())
            && let Some(entry) = self.ready.pop()
        {
            morgue.take(&self.spec, entry.stored, Cause::Overflow);
        }
    }

    /// A message expires once it is at the head.
    pub fn expire(&mut self, now: Instant, morgue: &mut Morgue) {
        while self.ready.front().and_then(|entry| entry.expires).is_some_and(|deadline| deadline <= now)
            && let Some(entry) = self.ready.pop()
        {
            morgue.take(&self.spec, entry.stored, Cause::Expired);
        }
    }

    /// When `x-expires` will delete it, as things stand.
    pub fn end_of_lease(&self) -> Option<Instant> {
        self.spec.policy.expires.filter(|_| self.consumers.is_empty()).map(|lease| self.last_used + lease)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        [self.ready.front().and_then(|entry| entry.expires), self.end_of_lease()].into_iter().flatten().min()
    }

    /// Whether it is a subscriber's own buffer, which ends with that subscriber.
    pub fn is_private(&self) -> bool {
        self.spec.is_exclusive || self.spec.auto_deletes
    }

    /// Whether messages wait only for a consumer's socket.
    pub fn is_draining(&self) -> bool {
        !self.ready.is_empty() && self.consumers.iter().any(|consumer| consumer.window.is_none())
    }

    pub fn purge(&mut self) -> usize {
        std::mem::take(&mut self.ready).len()
    }

    pub fn lend(&mut self, entry: Entry, holder: Holder, subscription: Option<Key>) {
        self.loans.insert(entry.serial, Loan { entry, holder, subscription });
    }

    pub fn settle(&mut self, serial: u64, verdict: Verdict, morgue: &mut Morgue) {
        let Some(Loan { entry, holder, subscription }) = self.loans.remove(&serial) else { return };
        if self.loans.capacity() > 8 * self.loans.len() + 64 {
            self.loans.shrink_to(2 * self.loans.len());
        }
        if let Some(consumer) = subscription.and_then(|key| self.consumers.find(holder.conn, key)) {
            consumer.unacknowledged -= 1;
        }
        match verdict {
            Verdict::Acknowledge => {}
            Verdict::Requeue => self.ready.insert(Entry { is_redelivered: true, ..entry }),
            Verdict::Discard => morgue.take(&self.spec, entry.stored, Cause::Rejected),
        }
    }

    /// Takes back all that a channel holds, or has yet to receive.
    pub fn reclaim(&mut self, holder: Holder, morgue: &mut Morgue) {
        let held = self.loans.iter().filter(|(_, loan)| loan.holder == holder);
        let mut serials: Vec<u64> = held.map(|(&serial, _)| serial).collect();
        serials.sort_unstable();
        // Newest first, so that each goes in at the front.
        serials.into_iter().rev().for_each(|serial| self.settle(serial, Verdict::Requeue, morgue));
    }
}

/// One reactor's queues, by the keys that the topology gave them.
#[derive(Default)]
pub struct Queues(Vec<Option<Box<Queue>>>);

impl Queues {
    pub fn insert(&mut self, queue: Queue) {
        let slot = queue.id.slot();
        if self.0.len() <= slot {
            self.0.resize_with(slot + 1, || None);
        }
        self.0[slot] = Some(Box::new(queue));
    }

    #[inline]
    pub fn get_mut(&mut self, id: Key) -> Option<&mut Queue> {
        self.0.get_mut(id.slot())?.as_deref_mut().filter(|queue| queue.id == id)
    }

    pub fn remove(&mut self, id: Key) -> Option<Box<Queue>> {
        self.0.get_mut(id.slot())?.take_if(|queue| queue.id == id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Queue> {
        self.0.iter().filter_map(Option::as_deref)
    }
}
