//! An agent and its service, going through one cycle at a time.

use std::mem;

use bytes::{Bytes, BytesMut};

use super::calls::{self, Message};
use crate::load::course::{Course, Nanos};
use crate::load::driver::Status;
use crate::load::link::Link;
use crate::load::pace::Pace;
use crate::load::report::Tally;
use crate::load::scenario::Traffic;
use crate::load::wire::Kind;
use crate::load::wire::amqp::{self, id};
use crate::ring::{Event, Ring};

/// The lasting connection that takes requests and alerts.
const SERVICE: usize = 0;
/// The connection that sends one of them.
const AGENT: usize = 1;
/// The connection that sends one reply.
const REPLIER: usize = 2;
pub const SEATS: usize = 3;

struct Connection {
    link: Link,
    input: BytesMut,
    /// The content of the delivery that it is to get, and whether that has come.
    expected: Option<(Vec<u8>, bool)>,
}

#[derive(Default)]
struct Cycle {
    began: Nanos,
    correlation: String,
    reply_queue: String,
    consumer_tag: String,
    is_undelivered: bool,
}

pub struct Pair<'a> {
    course: &'a Course<'a>,
    number: usize,
    name: String,
    first_token: usize,
    seats: [Option<Connection>; SEATS],
    pace: Pace,
    cycle: Cycle,
    cycles: u64,
    delivery_tag: u64,
    frames: u64,
}

impl<'a> Pair<'a> {
    pub fn new(course: &'a Course, number: usize, name: String, first_token: usize) -> Self {
        let (seats, pace, cycle) = Default::default();
        Self { course, number, name, first_token, seats, pace, cycle, cycles: 0, delivery_tag: 0, frames: 0 }
    }

    pub fn prepare(&mut self, ring: &mut Ring, status: &mut Status) -> anyhow::Result<()> {
        if self.seats[SERVICE].is_none() {
            self.dial(ring, SERVICE, calls::start_service(&self.course.load.login, &self.name))?;
        }
        status.progress += self.frames;
        status.is_owed |= self.seats[SERVICE].as_ref().is_some_and(|service| !service.link.is_through());
        Ok(())
    }

    pub fn begin(&mut self, start: Nanos) {
        self.pace = Pace::new(self.course.load, self.number, start);
    }

    pub fn drive(&mut self, ring: &mut Ring, now: Nanos, status: &mut Status) -> anyhow::Result<()> {
        if !self.is_busy() && self.pace.allowance(self.cycles, now) > 0 {
            self.start_cycle(ring, now)?;
        }
        status.progress += self.frames;
        status.is_owed |= self.is_busy();
        if !self.pace.is_over(self.cycles, now) {
            status.has_more = true;
            status.wake_at(self.pace.due(self.cycles).filter(|_| !self.is_busy()));
        }
        Ok(())
    }

    pub fn handle(&mut self, ring: &mut Ring, seat: usize, event: Event, tally: &mut Tally) -> anyhow::Result<()> {
        let Some(connection) = &mut self.seats[seat] else { return Ok(()) };
        if let Some(bytes) = connection.link.handle(ring, event)? {
            connection.input.extend_from_slice(&bytes);
            tally.bytes += bytes.len() as u64;
        }
        while let Some((kind, frame)) = self.next_frame(seat)? {
            self.frames += 1;
            match kind {
                Kind::Reply => self.answered(ring, seat, &frame),
                Kind::Delivery { .. } => self.delivered(ring, seat, &frame, tally)?,
                Kind::Ping | Kind::Other => {}
            }
        }
        self.seats[seat].iter_mut().for_each(|connection| connection.link.flush(ring));
        Ok(())
    }

    fn is_busy(&self) -> bool {
        self.cycle.is_undelivered || self.seats[AGENT].is_some() || self.seats[REPLIER].is_some()
    }

    fn dial(&mut self, ring: &mut Ring, seat: usize, script: Vec<Vec<u8>>) -> anyhow::Result<()> {
        let link = Link::dial(ring, self.course.load.target, self.first_token + seat, script)?;
        self.seats[seat] = Some(Connection { link, input: BytesMut::new(), expected: None });
        Ok(())
    }

    fn expect(&mut self, seat: usize, message: &Message) {
        self.seats[seat].iter_mut().for_each(|connection| connection.expected = Some((message.content(1), false)));
    }

    fn extend_agent(&mut self, steps: Vec<Vec<u8>>) {
        if let Some(agent) = &mut self.seats[AGENT] {
            agent.link.extend_script(steps);
        }
    }

    fn start_cycle(&mut self, ring: &mut Ring, now: Nanos) -> anyhow::Result<()> {
        let (load, began) = (self.course.load, self.pace.due(self.cycles).unwrap_or(now));
        self.cycle = Cycle { began, correlation: calls::uuid(), is_undelivered: true, ..Cycle::default() };
        self.cycles += 1;
        self.course.count_published(1);
        if load.scenario.traffic == Traffic::Requests {
            return self.dial(ring, AGENT, calls::start_request(&load.login));
        }
        let alert = Message::alert(&self.cycle.correlation, load.scenario.size);
        self.expect(SERVICE, &alert);
        self.dial(ring, AGENT, calls::send_alert(&load.login, &self.name, &alert))
    }

    fn next_frame(&mut self, seat: usize) -> anyhow::Result<Option<(Kind, Bytes)>> {
        let Some(Connection { input, .. }) = &mut self.seats[seat] else { return Ok(None) };
        let frame = amqp::parse(input)?.filter(|frame| frame.len <= input.len());
        Ok(frame.map(|frame| (frame.kind, input.split_to(frame.len).freeze())))
    }

    fn answered(&mut self, ring: &mut Ring, seat: usize, frame: &[u8]) {
        let name = |arguments| String::from_utf8_lossy(amqp::short_string(arguments)).into_owned();
        match (seat, amqp::method(frame)) {
            (AGENT, Some((id::QUEUE_DECLARE_OK, arguments))) => {
                self.cycle.reply_queue = name(arguments);
                let Cycle { correlation, reply_queue, .. } = &self.cycle;
                let request = Message::request(correlation, reply_queue, self.course.load.scenario.size);
                self.extend_agent(calls::send_request(reply_queue, &self.name, &request));
                self.expect(SERVICE, &request);
            }
            (AGENT, Some((id::BASIC_CONSUME_OK, arguments))) => self.cycle.consumer_tag = name(arguments),
            (_, Some((id::CONNECTION_CLOSE_OK, _))) => {
                self.seats[seat].take().into_iter().for_each(|done| done.link.close(ring))
            }
            _ => {}
        }
        self.seats[seat].iter_mut().for_each(|connection| connection.link.answered());
    }

    fn delivered(&mut self, ring: &mut Ring, seat: usize, frame: &[u8], tally: &mut Tally) -> anyhow::Result<()> {
        let Some(Connection { link, expected, .. }) = &mut self.seats[seat] else { return Ok(()) };
        if seat == SERVICE {
            self.delivery_tag += 1;
            link.output.extend_from_slice(&calls::acknowledge(self.delivery_tag));
        }
        let had_come =
            expected.as_mut().filter(|(content, _)| frame.ends_with(content)).map(|(_, has)| mem::replace(has, true));
        let load = self.course.load;
        match had_come {
            None => tally.faults.stray += 1,
            Some(true) => tally.faults.duplicated += 1,
            Some(false) if seat == SERVICE && load.scenario.traffic == Traffic::Requests => {
                let reply = Message::reply(&self.cycle.correlation, load.scenario.size);
                self.expect(AGENT, &reply);
                self.dial(ring, REPLIER, calls::send_reply(&load.login, &self.cycle.reply_queue, &reply))?;
            }
            Some(false) => {
                self.cycle.is_undelivered = false;
                tally.delivered(1, self.course.now().saturating_sub(self.cycle.began));
                if seat == AGENT {
                    self.extend_agent(calls::end_request(&self.cycle.consumer_tag));
                }
            }
        }
        Ok(())
    }
}
