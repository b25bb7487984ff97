//! Publishers and subscribers on lasting connections.
//!
//! Not every protocol acknowledges a subscription, so publishers send rounds of probes, and the run
//! starts once every subscriber has had a whole round.

mod churn;
mod client;
mod lane;
mod layout;
mod publisher;
mod reader;
mod stamp;
mod subscriber;

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;

use crossbeam::utils::CachePadded;

use super::course::{Course, Nanos};
use super::driver::{Crew, Status};
use super::report::Tally;
use super::wire::Wire;
use crate::ring::{Event, Ring};
use client::{Client, Role};
use layout::{Layout, Part};

/// Connections that one thread opens at once: few enough for any listener's backlog.
const OPENING: usize = 64;

/// The silence after which the probes are repeated. It doubles each time.
const FIRST_SILENCE: Nanos = 5_000_000;
const LONGEST_SILENCE: Nanos = 500_000_000;

/// What the threads share.
pub struct Stream<'a> {
    course: &'a Course<'a>,
    wire: Box<dyn Wire>,
    layout: Layout,
    /// For each publisher, the deliveries that came or were seen to be skipped.
    settled: Vec<CachePadded<AtomicU64>>,
}

impl<'a> Stream<'a> {
    pub fn new(course: &'a Course<'a>, wire: Box<dyn Wire>) -> Self {
        let scenario = &course.load.scenario;
        let settled = (0..scenario.publishers).map(|_| CachePadded::default()).collect();
        Self { course, wire, layout: Layout::new(scenario), settled }
    }

    pub fn crew(&'a self, thread: usize) -> Clients<'a> {
        // Last to first, so that the relay has accepted the bystanders by the time that it hears a publisher.
        let parts = self.layout.parts.iter().enumerate().skip(thread).step_by(self.course.load.threads.len()).rev();
        Clients {
            stream: self,
            undialled: parts.collect(),
            clients: Vec::new(),
            senders: Vec::new(),
            setup: Setup::default(),
            round: 0,
            silence: 0,
            last_heard: 0,
        }
    }
}

/// Counts of one thread's clients.
#[derive(Default)]
struct Setup {
    open: usize,
    live: usize,
    replies: u64,
}

pub struct Clients<'a> {
    stream: &'a Stream<'a>,
    undialled: VecDeque<(usize, &'a Part)>,
    clients: Vec<Client<'a>>,
    /// The clients that send of their own accord.
    senders: Vec<usize>,
    setup: Setup,
    round: u64,
    silence: Nanos,
    last_heard: Nanos,
}

impl Clients<'_> {
    fn probe(&mut self, ring: &mut Ring, now: Nanos) {
        (self.round, self.last_heard) = (self.round + 1, now);
        self.silence = (self.silence * 2).clamp(FIRST_SILENCE, LONGEST_SILENCE);
        for &index in &self.senders {
            if let Client { role: Role::Publisher(publisher), link, .. } = &mut self.clients[index] {
                publisher.probe(self.stream, self.round, &mut link.output);
                link.flush(ring);
            }
        }
    }
}

impl Crew for Clients<'_> {
    fn prepare(&mut self, ring: &mut Ring, now: Nanos) -> anyhow::Result<Status> {
        while self.clients.len() - self.setup.open < OPENING
            && let Some((number, part)) = self.undialled.pop_front()
        {
            if matches!(part, Part::Publisher(_) | Part::Churner(_)) {
                self.senders.push(self.clients.len());
            }
            self.clients.push(Client::dial(self.stream, ring, self.clients.len(), number, part)?);
        }
        let (Setup { open, live, replies }, all) = (&self.setup, self.clients.len() + self.undialled.len());
        let status = Status { progress: (open + live) as u64 + replies, is_owed: *live < all, ..Status::default() };
        if *open == all && now - self.last_heard >= self.silence {
            self.probe(ring, now);
        }
        Ok(status)
    }

    fn begin(&mut self, start: Nanos) {
        for &index in &self.senders {
            match &mut self.clients[index].role {
                Role::Publisher(publisher) => publisher.begin(self.stream, start),
                Role::Churner(churner) => churner.begin(start),
                _ => {}
            }
        }
    }

    fn drive(&mut self, ring: &mut Ring, now: Nanos) -> anyhow::Result<Status> {
        let mut status = Status::default();
        for &index in &self.senders {
            let Client { role, link, .. } = &mut self.clients[index];
            match role {
                Role::Publisher(publisher) => publisher.drive(self.stream, link, now, &mut status),
                Role::Churner(churner) => churner.drive(self.stream, link, now),
                _ => {}
            }
            link.flush(ring);
        }
        Ok(status)
    }

    fn handle(&mut self, ring: &mut Ring, token: usize, event: Event, tally: &mut Tally) -> anyhow::Result<()> {
        if let Event::Received(_) = event {
            self.last_heard = self.stream.course.now();
        }
        self.clients[token].handle(ring, event, self.last_heard, &mut self.setup, tally)
    }
}
