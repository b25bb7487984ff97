//! Dripline's habit of a new AMQP connection for every request, reply and alert.

mod calls;
mod pair;

use super::course::{Course, Nanos};
use super::driver::{Crew, Status};
use super::report::Tally;
use super::wire::Names;
use crate::ring::{Event, Ring};
use pair::{Pair, SEATS};

/// One thread's pairs.
pub struct Mesh<'a> {
    pairs: Vec<Pair<'a>>,
}

impl<'a> Mesh<'a> {
    pub fn new(course: &'a Course, names: &Names, thread: usize) -> Self {
        let numbers = (thread..course.load.scenario.publishers).step_by(course.load.threads.len());
        let pair = |(index, number)| Pair::new(course, number, names.client(number), index * SEATS);
        Self { pairs: numbers.enumerate().map(pair).collect() }
    }
}

impl Crew for Mesh<'_> {
    fn prepare(&mut self, ring: &mut Ring, _now: Nanos) -> anyhow::Result<Status> {
        let mut status = Status::default();
        self.pairs.iter_mut().try_for_each(|pair| pair.prepare(ring, &mut status)).map(|()| status)
    }

    fn begin(&mut self, start: Nanos) {
        self.pairs.iter_mut().for_each(|pair| pair.begin(start));
    }

    fn drive(&mut self, ring: &mut Ring, now: Nanos) -> anyhow::Result<Status> {
        let mut status = Status::default();
        self.pairs.iter_mut().try_for_each(|pair| pair.drive(ring, now, &mut status)).map(|()| status)
    }

    fn handle(&mut self, ring: &mut Ring, token: usize, event: Event, tally: &mut Tally) -> anyhow::Result<()> {
        self.pairs[token / SEATS].handle(ring, token % SEATS, event, tally)
    }
}
