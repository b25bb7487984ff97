//! The messages that wait in a queue, in the order in which they will leave.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use crate::protocol::amqp::ledger::Charge;
use crate::protocol::amqp::message::Stored;

/// A message's place in one queue.
pub struct Entry {
    /// Counts up in order of arrival.
    pub serial: u64,
    pub stored: Rc<Stored>,
    pub expires: Option<Instant>,
    pub priority: u8,
    pub is_redelivered: bool,
    pub _charge: Charge,
}

impl Entry {
    /// No entry has this.
    pub const NO_SERIAL: u64 = 0;

    /// Allows for spare room in its lane, and for the records of it while it is unacknowledged.
    pub const BYTES: usize = 160;
}

#[derive(Default)]
pub struct Ready {
    /// A lane for each priority in use, highest first. Each is in order of serial.
    lanes: Vec<(u8, VecDeque<Entry>)>,
    len: usize,
    body_bytes: usize,
}

impl Ready {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn body_bytes(&self) -> usize {
        self.body_bytes
    }

    /// A new message goes last, and one that comes back takes its old place.
    pub fn insert(&mut self, entry: Entry) {
        self.len += 1;
        self.body_bytes += entry.stored.body_len;
        let position = self.lanes.partition_point(|(priority, _)| *priority > entry.priority);
        if self.lanes.get(position).is_none_or(|(priority, _)| *priority != entry.priority) {
            self.lanes.insert(position, (entry.priority, VecDeque::new()));
        }
        let lane = &mut self.lanes[position].1;
        if lane.back().is_none_or(|last| last.serial < entry.serial) {
            lane.push_back(entry);
        } else {
            lane.insert(lane.partition_point(|other| other.serial < entry.serial), entry);
        }
    }

    pub fn front(&self) -> Option<&Entry> {
        self.lanes.iter().find_map(|(_, lane)| lane.front())
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let (_, lane) = self.lanes.iter_mut().find(|(_, lane)| !lane.is_empty())?;
        let entry = lane.pop_front()?;
        if lane.capacity() > 4 * lane.len() + 16 {
            lane.shrink_to(2 * lane.len());
        }
        self.len -= 1;
        self.body_bytes -= entry.stored.body_len;
        Some(entry)
    }
}
