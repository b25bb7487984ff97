//! Every participant's subscriptions taken together, and what the parent is told as they change.
//!
//! The messages are astrond's, though smaller differences would do: its own tests compare the bytes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use foldhash::HashMap;

use super::coverage::Coverage;
use crate::protocol::astron::codec::Control;
use crate::routing::{Channel, ChannelSet, ConnId};

/// Sparing a channel leaves the parent a range of one, which costs it far more than a single
/// channel. It is not left more ranges than this on that account.
const MAX_RANGES_ABOVE: usize = 4096;

pub struct Demand<C> {
    /// The number of holders of each single channel.
    singles: BTreeMap<C, u32>,
    ranges: HashMap<ConnId, ChannelSet<C>>,
    coverage: Coverage<C>,
    /// The ranges that the parent holds for us: the coverage, and channels that were spared.
    above: ChannelSet<C>,
}

impl<C: Channel> Demand<C> {
    pub fn new() -> Self {
        Self {
            singles: BTreeMap::new(),
            ranges: HashMap::default(),
            coverage: Coverage::new(),
            above: ChannelSet::default(),
        }
    }

    /// Once for each holder.
    pub fn add_channel(&mut self, channel: C, send: &mut impl FnMut(Control<'_, C>)) {
        let holders = self.singles.entry(channel).or_insert(0);
        *holders += 1;
        if *holders == 1 {
            send(Control::AddChannel(channel));
        }
    }

    pub fn remove_channel(&mut self, channel: C, send: &mut impl FnMut(Control<'_, C>)) {
        let Entry::Occupied(mut holders) = self.singles.entry(channel) else { return };
        *holders.get_mut() -= 1;
        if *holders.get() == 0 {
            holders.remove();
            send(Control::RemoveChannel(channel));
            if self.above.contains(channel) && self.coverage.holders(channel) == 0 {
                withdraw(&mut self.above, channel, channel, send);
            }
        }
    }

    /// The request goes up whole if any part of it now has a sole holder.
    pub fn add_range(&mut self, conn: ConnId, low: C, high: C, send: &mut impl FnMut(Control<'_, C>)) {
        self.ranges.entry(conn).or_default().insert(low, high, |change| self.coverage.apply(change));
        if self.coverage.parts_with(1, low, high).next().is_some() {
            self.above.insert(low, high, |_| {});
            send(Control::AddRange(low, high));
        }
    }

    /// The request is clipped to the span of all ranges, and what nobody else covers goes up.
    pub fn remove_range(&mut self, conn: ConnId, low: C, high: C, send: &mut impl FnMut(Control<'_, C>)) {
        let Some((lowest, highest)) = self.coverage.span() else { return };
        let (low, high) = (low.max(lowest), high.min(highest));
        if low > high {
            return;
        }
        if let Some(held) = self.ranges.get_mut(&conn) {
            held.remove(low, high, |change| self.coverage.apply(change));
            if held.is_empty() {
                self.ranges.remove(&conn);
            }
        }
        let unwanted: Vec<_> = self.coverage.parts_with(0, low, high).collect();
        unwanted.into_iter().for_each(|(low, high)| self.give_up(low, high, send));
    }

    /// The parent takes single channels away with a range. Going round them loses nothing, while
    /// asking for them again loses what the parent routes in between, so that is the last resort.
    fn give_up(&mut self, low: C, high: C, send: &mut impl FnMut(Control<'_, C>)) {
        let inside = self.singles.range(low..=high).map(|(&channel, _)| channel);
        if inside.clone().nth(MAX_RANGES_ABOVE.saturating_sub(self.above.len())).is_some() {
            withdraw(&mut self.above, low, high, send);
            return inside.for_each(|channel| send(Control::AddChannel(channel)));
        }
        let starts = [Some(low)].into_iter().chain(inside.clone().map(C::after));
        let ends = inside.map(C::before).chain([Some(high)]);
        for (start, end) in starts.zip(ends).filter_map(|(start, end)| start.zip(end)) {
            if start <= end {
                withdraw(&mut self.above, start, end, send);
            }
        }
    }
}

fn withdraw<C: Channel>(above: &mut ChannelSet<C>, low: C, high: C, send: &mut impl FnMut(Control<'_, C>)) {
    above.remove(low, high, |_| {});
    send(Control::RemoveRange(low, high));
}
