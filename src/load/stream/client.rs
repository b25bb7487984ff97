//! One connection, from dialling to live, and what it does with its input.

use super::churn::Churner;
use super::layout::Part;
use super::publisher::Publisher;
use super::reader::Reader;
use super::stamp::{FENCE, Stamp};
use super::subscriber::Subscriber;
use super::{Setup, Stream};
use crate::load::course::Nanos;
use crate::load::link::Link;
use crate::load::report::Tally;
use crate::load::wire::Kind;
use crate::ring::{Event, Ring};

pub enum Role<'a> {
    Publisher(Publisher<'a>),
    Subscriber(Subscriber<'a>),
    Churner(Churner),
    Bystander { awaits_fence: bool },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Greeting,
    Subscribing,
    Live,
}

pub struct Client<'a> {
    pub link: Link,
    pub role: Role<'a>,
    stream: &'a Stream<'a>,
    number: usize,
    part: &'a Part,
    reader: Reader,
    stage: Stage,
}

impl<'a> Client<'a> {
    pub fn dial(
        stream: &'a Stream,
        ring: &mut Ring,
        token: usize,
        number: usize,
        part: &'a Part,
    ) -> anyhow::Result<Self> {
        let role = match part {
            Part::Publisher(schedule) => Role::Publisher(Publisher::new(stream, number, schedule)),
            Part::Subscriber(_, shares) => Role::Subscriber(Subscriber::new(shares)),
            Part::Churner(topics) => Role::Churner(Churner::new(number, topics.clone())),
            Part::Stuck(_) | Part::Holder(_) => Role::Bystander { awaits_fence: true },
            Part::Idle => Role::Bystander { awaits_fence: false },
        };
        let load = stream.course.load;
        let target = load.publish_to.filter(|_| matches!(part, Part::Publisher(_))).unwrap_or(load.target);
        let link = Link::dial(ring, target, token, stream.wire.greeting(number))?;
        Ok(Self { link, role, stream, number, part, reader: Reader::default(), stage: Stage::Greeting })
    }

    pub fn handle(
        &mut self,
        ring: &mut Ring,
        event: Event,
        now: Nanos,
        setup: &mut Setup,
        tally: &mut Tally,
    ) -> anyhow::Result<()> {
        if self.is_stuck() {
            // The relay is welcome to close it.
            return Ok(());
        }
        if let Some(bytes) = self.link.handle(ring, event)? {
            self.read(&bytes, now, setup, tally)?;
        }
        match &mut self.role {
            _ if self.stage != Stage::Live => self.advance(ring, setup),
            Role::Churner(churner) if self.link.is_flushed() => tally.changes += churner.take_count(),
            _ => {}
        }
        self.link.flush(ring);
        Ok(())
    }

    fn is_stuck(&self) -> bool {
        self.stage == Stage::Live && matches!(self.part, Part::Stuck(_))
    }

    fn advance(&mut self, ring: &mut Ring, setup: &mut Setup) {
        if self.stage == Stage::Greeting && self.link.is_through() {
            self.link.output.extend_from_slice(&self.subscription());
            (self.stage, setup.open) = (Stage::Subscribing, setup.open + 1);
        }
        let is_live = match &self.role {
            Role::Subscriber(subscriber) => subscriber.is_live(),
            Role::Bystander { awaits_fence } => !awaits_fence,
            Role::Publisher(_) | Role::Churner(_) => true,
        };
        if self.stage == Stage::Subscribing && is_live {
            (self.stage, setup.live) = (Stage::Live, setup.live + 1);
        }
        if self.is_stuck() {
            self.link.stop_reading(ring);
        }
    }

    fn subscription(&self) -> Vec<u8> {
        let subscribe = |topics: &[usize]| self.stream.wire.subscribe(self.number, topics);
        match self.part {
            Part::Subscriber(topics, _) | Part::Stuck(topics) | Part::Holder(topics) => subscribe(topics),
            Part::Churner(topics) => subscribe(&Vec::from_iter(topics.clone())),
            Part::Publisher(_) | Part::Idle => subscribe(&[]),
        }
    }

    fn read(&mut self, mut bytes: &[u8], now: Nanos, setup: &mut Setup, tally: &mut Tally) -> anyhow::Result<()> {
        if let Role::Subscriber(_) = self.role {
            tally.bytes += bytes.len() as u64;
        }
        loop {
            if let (Role::Subscriber(subscriber), Some(shape)) = (&mut self.role, self.reader.likely_shape()) {
                bytes = &bytes[subscriber.skim(self.stream, shape, bytes, now, tally)..];
            }
            match self.reader.next(&*self.stream.wire, &mut bytes)? {
                Some((Kind::Delivery { .. }, stamp)) => self.delivered(stamp, now, tally),
                Some((Kind::Reply, _)) => {
                    self.link.answered();
                    setup.replies += 1;
                }
                Some((Kind::Ping, _)) => self.link.output.extend_from_slice(&self.stream.wire.pong(self.number)),
                Some((Kind::Other, _)) => {}
                None => return Ok(()),
            }
        }
    }

    fn delivered(&mut self, stamp: Option<Stamp>, now: Nanos, tally: &mut Tally) {
        match &mut self.role {
            Role::Subscriber(subscriber) => subscriber.take(self.stream, stamp, now, tally),
            Role::Bystander { awaits_fence } if stamp.is_some_and(|stamp| stamp.number() == FENCE) => {
                *awaits_fence = false
            }
            _ if matches!(self.part, Part::Stuck(_)) => {}
            _ => tally.faults.stray += 1,
        }
    }
}
