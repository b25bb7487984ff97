//! Stamps and sends one publisher's messages.

use std::sync::atomic::Ordering;

use bytes::BytesMut;

use super::Stream;
use super::layout::Schedule;
use super::stamp::{self, FENCE, PROBE, Stamp};
use crate::load::course::Nanos;
use crate::load::driver::Status;
use crate::load::link::Link;
use crate::load::pace::Pace;
use crate::load::wire::Packet;

/// The most bytes in one send, unless one message is larger.
const BATCH: usize = 128 << 10;

pub struct Publisher<'a> {
    number: usize,
    schedule: &'a Schedule,
    /// A message for each topic, lacking only its stamp.
    packets: Vec<Packet>,
    pace: Pace,
    sent: u64,
    /// Where `sent` stands in the schedule's order.
    place: usize,
    serial: u32,
}

impl<'a> Publisher<'a> {
    pub fn new(stream: &Stream, number: usize, schedule: &'a Schedule) -> Self {
        let payload = vec![0; stream.course.load.scenario.size];
        let packets = match schedule.topics[..] {
            [only] => vec![stream.wire.publish_again(number, only, &payload)],
            _ => schedule.topics.iter().map(|&topic| stream.wire.publish(number, topic, &payload)).collect(),
        };
        Self { number, schedule, packets, pace: Pace::default(), sent: 0, place: 0, serial: 0 }
    }

    pub fn probe(&mut self, stream: &Stream, round: u64, output: &mut BytesMut) {
        let (fence, publishers) = (stream.layout.fence, stream.course.load.scenario.publishers);
        let fence = (fence % publishers == self.number).then_some((fence, FENCE));
        for (topic, number) in fence.into_iter().chain(self.schedule.topics.iter().map(|&topic| (topic, PROBE))) {
            let packet = stream.wire.publish(self.number, topic, &[0; Stamp::LEN]);
            append(output, &packet, Stamp { id: stamp::id(self.number, number), time: round }, &mut self.serial);
        }
    }

    pub fn begin(&mut self, stream: &Stream, start: Nanos) {
        self.pace = Pace::new(stream.course.load, self.number, start);
    }

    pub fn drive(&mut self, stream: &Stream, link: &mut Link, now: Nanos, status: &mut Status) {
        let scenario = &stream.course.load.scenario;
        let (settled, fan_out) = (stream.settled[self.number].load(Ordering::Relaxed), scenario.fan_out as u64);
        let window = scenario.window.map_or(u64::MAX, |window| window as u64);
        let room = window.saturating_sub(self.sent.saturating_sub(settled / fan_out));
        let allowance = self.pace.allowance(self.sent, now);
        // Waiting for a quarter of the window keeps the sends large.
        let is_blocked = !link.is_flushed() || room < window.div_ceil(4).min(allowance);
        if allowance > 0 && !is_blocked {
            let count = room.min(allowance).min((BATCH / self.packets[0].bytes.len()).max(1) as u64);
            self.write(count, stream.course.now(), &mut link.output);
            stream.course.count_published(count);
        }
        status.progress += settled;
        status.is_owed |= settled < self.sent * fan_out;
        if !self.pace.is_over(self.sent, now) {
            status.has_more = true;
            status.wake_at(self.pace.due(self.sent).filter(|_| !is_blocked));
        }
    }

    fn write(&mut self, count: u64, now: Nanos, output: &mut BytesMut) {
        let order = &self.schedule.order;
        output.reserve(count as usize * self.packets[0].bytes.len());
        for number in self.sent..self.sent + count {
            let stamp = Stamp { id: stamp::id(self.number, number), time: self.pace.due(number).unwrap_or(now) };
            append(output, &self.packets[order[self.place] as usize], stamp, &mut self.serial);
            self.place = if self.place + 1 == order.len() { 0 } else { self.place + 1 };
        }
        self.sent += count;
    }
}

#[inline]
fn append(output: &mut BytesMut, packet: &Packet, stamp: Stamp, serial: &mut u32) {
    let start = output.len();
    output.extend_from_slice(&packet.bytes);
    stamp.write(&mut output[start + packet.payload_at..]);
    if let Some(at) = packet.serial_at {
        *serial = serial.wrapping_add(1);
        output[start + at..][..4].copy_from_slice(&serial.to_be_bytes());
    }
}
