//! A set of channels, kept as ranges.

use std::collections::BTreeMap;

use super::Channel;

/// Ranges that include both ends, and neither overlap nor touch.
#[derive(Clone, Debug)]
pub struct ChannelSet<C>(BTreeMap<C, C>);

impl<C> Default for ChannelSet<C> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<C: Channel> ChannelSet<C> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (C, C)> {
        self.0.iter().map(|(&low, &high)| (low, high))
    }

    pub fn contains(&self, channel: C) -> bool {
        self.last_overlap(channel, channel).is_some()
    }

    /// Adds `low..=high`, reporting each range that it swallows and then the one that results.
    pub fn insert(&mut self, mut low: C, mut high: C, mut report: impl FnMut(Change<C>)) {
        let (below, above) = (low.before().unwrap_or(low), high.after().unwrap_or(high));
        while let Some((start, end)) = self.last_overlap(below, above) {
            self.0.remove(&start);
            report(Change::Removed(start, end));
            (low, high) = (low.min(start), high.max(end));
        }
        self.0.insert(low, high);
        report(Change::Added(low, high));
    }

    /// Removes `low..=high`, reporting each range that it cuts and each piece left over.
    pub fn remove(&mut self, low: C, high: C, mut report: impl FnMut(Change<C>)) {
        while let Some((start, end)) = self.last_overlap(low, high) {
            self.0.remove(&start);
            report(Change::Removed(start, end));
            let left = low.before().filter(|_| start < low).map(|to| (start, to));
            let right = high.after().filter(|_| high < end).map(|from| (from, end));
            for (from, to) in left.into_iter().chain(right) {
                self.0.insert(from, to);
                report(Change::Added(from, to));
            }
        }
    }

    fn last_overlap(&self, low: C, high: C) -> Option<(C, C)> {
        let (&start, &end) = self.0.range(..=high).next_back()?;
        (end >= low).then_some((start, end))
    }
}

/// One range entering or leaving a [`ChannelSet`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<C> {
    Added(C, C),
    Removed(C, C),
}
