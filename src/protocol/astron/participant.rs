//! What one connection has asked the director to remember.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::routing::{Change, Channel, ChannelIndex, ChannelSet, ConnId};

/// What the memory limit is charged, allowing for the index and the snapshot.
const SINGLE_BYTES: usize = 160;
const RANGE_BYTES: usize = 2048;
const POST_REMOVE_BYTES: usize = 128;

/// Subscriptions are sets: nothing is counted.
pub struct Participant<C> {
    pub conn: ConnId,
    pub name: Option<Box<str>>,
    pub singles: BTreeSet<C>,
    pub ranges: ChannelSet<C>,
    /// Whole frames by key, in the order added.
    post_removes: BTreeMap<C, VecDeque<Vec<u8>>>,
    post_remove_count: usize,
    post_remove_bytes: usize,
    /// How much of [`Self::footprint`] has been reserved.
    pub reserved: usize,
}

impl<C: Channel> Participant<C> {
    pub fn new(conn: ConnId) -> Self {
        Self {
            conn,
            name: None,
            singles: BTreeSet::new(),
            ranges: ChannelSet::default(),
            post_removes: BTreeMap::new(),
            post_remove_count: 0,
            post_remove_bytes: 0,
            reserved: 0,
        }
    }

    pub fn subscriptions(&self) -> usize {
        self.singles.len() + self.ranges.len()
    }

    pub fn post_removes(&self) -> usize {
        self.post_remove_count
    }

    pub fn footprint(&self) -> usize {
        self.singles.len() * SINGLE_BYTES
            + self.ranges.len() * RANGE_BYTES
            + self.post_remove_count * POST_REMOVE_BYTES
            + self.post_remove_bytes
    }

    /// Returns whether it was recorded. A channel inside one of the participant's ranges is not,
    /// so it goes with the range.
    pub fn add_channel(&mut self, channel: C, index: &mut ChannelIndex<C>) -> bool {
        let is_new = !self.ranges.contains(channel) && self.singles.insert(channel);
        if is_new {
            index.add(self.conn, channel);
        }
        is_new
    }

    /// Returns whether it had been recorded. Makes no hole in a range.
    pub fn remove_channel(&mut self, channel: C, index: &mut ChannelIndex<C>) -> bool {
        let was_held = self.singles.remove(&channel);
        if was_held {
            index.remove(self.conn, channel);
        }
        was_held
    }

    /// `low` must not exceed `high`.
    pub fn add_range(&mut self, low: C, high: C, index: &mut ChannelIndex<C>) {
        let mut changes = Vec::new();
        self.ranges.insert(low, high, |change| changes.push(change));
        self.apply(&changes, index);
    }

    /// Takes the single channels inside the range too, and returns them. `low` must not exceed `high`.
    pub fn remove_range(&mut self, low: C, high: C, index: &mut ChannelIndex<C>) -> Vec<C> {
        let mut changes = Vec::new();
        self.ranges.remove(low, high, |change| changes.push(change));
        self.apply(&changes, index);
        self.singles.extract_if(low..=high, |_| true).inspect(|&channel| index.remove(self.conn, channel)).collect()
    }

    pub fn add_post_remove(&mut self, key: C, frame: Vec<u8>) {
        self.post_remove_count += 1;
        self.post_remove_bytes += frame.len();
        self.post_removes.entry(key).or_default().push_back(frame);
    }

    pub fn clear_post_removes(&mut self, key: C) {
        for frame in self.post_removes.remove(&key).into_iter().flatten() {
            self.post_remove_count -= 1;
            self.post_remove_bytes -= frame.len();
        }
    }

    /// Takes the participant out of the index, and leaves its own record of what it held.
    pub fn unsubscribe(&self, index: &mut ChannelIndex<C>) {
        self.singles.iter().for_each(|&channel| index.remove(self.conn, channel));
        self.ranges.iter().for_each(|(low, high)| index.remove_range(self.conn, low, high));
    }

    /// Drops everything held, so that leaving sets nothing off.
    pub fn forget(&mut self, index: &mut ChannelIndex<C>) {
        self.unsubscribe(index);
        *self = Self { name: self.name.take(), reserved: self.reserved, ..Self::new(self.conn) };
    }

    /// For a participant that is out of the index.
    pub fn pop_range(&mut self) -> Option<(C, C)> {
        let (low, high) = self.ranges.iter().next()?;
        self.ranges.remove(low, high, drop);
        Some((low, high))
    }

    /// The lowest key with its next frame, and after its last with none.
    pub fn pop_post_remove(&mut self) -> Option<(C, Option<Vec<u8>>)> {
        let mut frames = self.post_removes.first_entry()?;
        let (key, frame) = (*frames.key(), frames.get_mut().pop_front());
        if frame.is_none() {
            frames.remove();
        }
        Some((key, frame))
    }

    /// Additions go first, so that other reactors never see a gap where a range is only reshaped.
    fn apply(&self, changes: &[Change<C>], index: &mut ChannelIndex<C>) {
        for change in changes {
            if let Change::Added(low, high) = *change {
                index.add_range(self.conn, low, high);
            }
        }
        for change in changes {
            if let Change::Removed(low, high) = *change {
                index.remove_range(self.conn, low, high);
            }
        }
    }
}
