//! Checks and times one subscriber's deliveries.

use std::sync::atomic::Ordering;

use super::Stream;
use super::lane::{Lane, Verdict};
use super::layout::Share;
use super::reader::Shape;
use super::stamp::{PROBE, Stamp};
use crate::load::course::Nanos;
use crate::load::report::Tally;

/// At most this many deliveries of one read are timed. Each stands for those between it and the next.
const SAMPLES: usize = 8;

pub struct Subscriber<'a> {
    lanes: Vec<Lane<'a>>,
    /// The lane of the last delivery.
    current: usize,
    /// For each lane, the latest round of probes and how many of it came, until one has come whole.
    probing: Vec<Option<(u64, usize)>>,
    lanes_probing: usize,
}

impl<'a> Subscriber<'a> {
    pub fn new(shares: &'a [Share]) -> Self {
        let (lanes, probing) = (shares.iter().map(Lane::new).collect(), vec![Some((0, 0)); shares.len()]);
        Self { lanes, current: 0, probing, lanes_probing: shares.len() }
    }

    pub fn is_live(&self) -> bool {
        self.lanes_probing == 0
    }

    /// The fast path: takes whole deliveries without parsing them, for as long as the very id that is
    /// expected next lies where `shape` says. Returns the bytes that it took.
    pub fn skim(&mut self, stream: &Stream, shape: Shape, bytes: &[u8], now: Nanos, tally: &mut Tally) -> usize {
        let Some(lane) = self.lanes.get_mut(self.current) else { return 0 };
        let stamps = bytes.chunks_exact(shape.len).map_while(|frame| Stamp::read(&frame[shape.stamp_at..]));
        let taken = lane.take_in_order(stamps.map(|stamp| stamp.id));
        if taken > 0 {
            let step = taken.div_ceil(SAMPLES);
            for first in (0..taken).step_by(step) {
                let sent = Stamp::read(&bytes[first * shape.len + shape.stamp_at..]).map_or(now, |stamp| stamp.time);
                tally.delivered(step.min(taken - first) as u64, now.saturating_sub(sent));
            }
            stream.settled[lane.share.publisher].fetch_add(taken as u64, Ordering::Relaxed);
        }
        taken * shape.len
    }

    pub fn take(&mut self, stream: &Stream, stamp: Option<Stamp>, now: Nanos, tally: &mut Tally) {
        let lane = |stamp: Stamp| self.lanes.binary_search_by_key(&stamp.publisher(), |lane| lane.share.publisher).ok();
        let Some((stamp, index)) = stamp.zip(stamp.and_then(lane)) else { return tally.faults.stray += 1 };
        self.current = index;
        if stamp.number() == PROBE {
            return self.probed(stamp.time);
        }
        match self.lanes[index].take(stamp.number()) {
            Verdict::New { skipped } => {
                stream.settled[stamp.publisher()].fetch_add(skipped + 1, Ordering::Relaxed);
            }
            Verdict::Reordered => tally.faults.reordered += 1,
            Verdict::Duplicate => return tally.faults.duplicated += 1,
            Verdict::Stray => return tally.faults.stray += 1,
        }
        tally.delivered(1, now.saturating_sub(stamp.time));
    }

    fn probed(&mut self, round: u64) {
        let Some((latest, heard)) = &mut self.probing[self.current] else { return };
        (*latest, *heard) = (round, if round == *latest { *heard + 1 } else { 1 });
        if *heard == self.lanes[self.current].share.topics {
            self.probing[self.current] = None;
            self.lanes_probing -= 1;
        }
    }
}
