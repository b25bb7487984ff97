//! How many participants' ranges cover each channel.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use crate::routing::{Change, Channel};

/// Each channel at which the number of holders changes, with the new number.
pub struct Coverage<C>(BTreeMap<C, u32>);

impl<C: Channel> Coverage<C> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn holders(&self, channel: C) -> u32 {
        self.0.range(..=channel).next_back().map_or(0, |(_, &holders)| holders)
    }

    /// The lowest and the highest channel covered.
    pub fn span(&self) -> Option<(C, C)> {
        let (&lowest, _) = self.0.first_key_value()?;
        let (&last, &holders) = self.0.last_key_value()?;
        Some((lowest, if holders == 0 { last.before()? } else { C::truncate(u128::MAX) }))
    }

    /// The parts of `low..=high` that have exactly so many holders, ascending.
    pub fn parts_with(&self, holders: u32, low: C, high: C) -> impl Iterator<Item = (C, C)> {
        let steps = self.0.range((Excluded(low), Included(high))).map(|(&start, &holders)| (start, holders));
        let ends = steps.clone().filter_map(|(start, _)| start.before()).chain([high]);
        let starts = [(low, self.holders(low))].into_iter().chain(steps);
        starts.zip(ends).filter(move |&((_, found), _)| found == holders).map(|((start, _), end)| (start, end))
    }

    pub fn apply(&mut self, change: Change<C>) {
        let (low, high, by) = match change {
            Change::Added(low, high) => (low, high, 1),
            Change::Removed(low, high) => (low, high, -1),
        };
        let edges = || [low].into_iter().chain(high.after());
        for edge in edges() {
            self.0.insert(edge, self.holders(edge));
        }
        for (_, holders) in self.0.range_mut(low..=high) {
            *holders = holders.saturating_add_signed(by);
        }
        for edge in edges() {
            if self.holders(edge) == edge.before().map_or(0, |before| self.holders(before)) {
                self.0.remove(&edge);
            }
        }
    }
}
