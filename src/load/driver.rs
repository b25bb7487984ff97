//! A run's threads, and the loop that each turns.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::ensure;
use rustix::time::{ClockId, clock_gettime};

use super::course::{Course, Nanos};
use super::report::Tally;
use crate::ring::{Event, Ring, RingOptions};

const RING: RingOptions = RingOptions {
    depth: 1024,
    buffer_size: 128 << 10,
    buffer_count: 512,
    read_budget: 512 << 10,
    zero_copy_from: None,
};

/// The longest sleep, which bounds how late a thread sees another's news.
const NAP: Nanos = 2_000_000;

/// How long to poll after traffic. A sleeping generator makes the relay pay for waking it.
const POLLING: Nanos = 1_000_000;

/// Waking takes time, so a sleep ends this long before a message is due.
const WAKING: Nanos = 300_000;

/// The clients of one thread.
pub trait Crew {
    /// Connects and subscribes. Called every turn until all crews are done with it.
    fn prepare(&mut self, ring: &mut Ring, now: Nanos) -> anyhow::Result<Status>;
    fn begin(&mut self, start: Nanos);
    /// Sends what is due. Called every turn until all crews are done.
    fn drive(&mut self, ring: &mut Ring, now: Nanos) -> anyhow::Result<Status>;
    fn handle(&mut self, ring: &mut Ring, token: usize, event: Event, tally: &mut Tally) -> anyhow::Result<()>;
}

#[derive(Default)]
pub struct Status {
    /// Grows whenever the relay does something that was waited for.
    pub progress: u64,
    /// Whether the relay has something left to do.
    pub is_owed: bool,
    /// Whether the crew has something left to send.
    pub has_more: bool,
    pub next_due: Option<Nanos>,
}

impl Status {
    pub fn wake_at(&mut self, due: Option<Nanos>) {
        self.next_due = self.next_due.into_iter().chain(due).min();
    }
}

/// Runs a crew on each thread, and adds up what they saw.
pub fn run<C: Crew>(course: &Course, crew: impl Fn(usize) -> C + Sync, watch: impl Fn(f64)) -> anyhow::Result<Tally> {
    let (report, outcomes) = mpsc::channel();
    thread::scope(|scope| {
        for (index, &cpu) in course.load.threads.iter().enumerate() {
            let (report, crew) = (report.clone(), &crew);
            let work = move || drop(report.send(Driver::work(course, cpu, crew(index))));
            thread::Builder::new()
                .name(format!("load-{index}"))
                .spawn_scoped(scope, work)
                .inspect_err(|_| course.abandon())?;
        }
        drop(report);
        let mut total = Tally::default();
        loop {
            match outcomes.recv_timeout(Duration::from_millis(100)) {
                Ok(outcome) => total.absorb(&outcome.inspect_err(|_| course.abandon())?),
                Err(RecvTimeoutError::Timeout) => watch(course.share_done()),
                Err(RecvTimeoutError::Disconnected) => return Ok(total),
            }
        }
    })
}

struct Driver<'a, C> {
    course: &'a Course<'a>,
    ring: Ring,
    crew: C,
    tally: Tally,
    /// The last progress seen, and since when the relay has owed more.
    progress: (u64, Nanos),
}

impl<'a, C: Crew> Driver<'a, C> {
    fn work(course: &'a Course<'a>, cpu: Option<usize>, crew: C) -> anyhow::Result<Tally> {
        if let Some(id) = cpu {
            core_affinity::set_for_current(core_affinity::CoreId { id });
        }
        let (ring, progress) = (Ring::new(&RING)?, (0, course.now()));
        let mut driver = Self { course, ring, crew, tally: Tally::default(), progress };
        if let Some(start) = driver.prepare()? {
            driver.measure(start)?;
        }
        Ok(driver.tally)
    }

    /// Returns when the run started, unless another thread failed.
    fn prepare(&mut self) -> anyhow::Result<Option<Nanos>> {
        let mut is_ready = false;
        while self.course.start().is_none() && !self.course.is_abandoned() {
            self.turn(NAP)?;
            let now = self.course.now();
            let status = self.crew.prepare(&mut self.ring, now)?;
            ensure!(
                !self.is_stalled(&status, now),
                "not every client was connected and subscribed, and nothing has moved for {:?}; does {} speak {}?",
                self.course.load.patience,
                self.course.load.target,
                self.course.load.protocol,
            );
            if !is_ready && !status.is_owed {
                is_ready = true;
                self.course.report_ready();
            }
        }
        Ok(self.course.start().map(|start| start.at))
    }

    fn measure(&mut self, start: Nanos) -> anyhow::Result<()> {
        let load = self.course.load;
        let earliest_end = if load.count.is_some() { start } else { start + load.duration.as_nanos() as Nanos };
        let (cpu_before, mut polled) = (thread_cpu(), 0);
        let (mut now, mut last_event, mut is_finished) = (self.course.now(), start, false);
        self.tally.bytes = 0;
        self.crew.begin(start);
        while self.course.finish().is_none() && !self.course.is_abandoned() {
            let status = self.crew.drive(&mut self.ring, now)?;
            let is_done = !status.has_more && !status.is_owed && now >= earliest_end;
            if !is_finished && (is_done || self.is_stalled(&status, now)) {
                is_finished = true;
                self.course.report_finished();
            }
            let sleep = self.sleep(now - last_event, status.next_due.map(|due| due.saturating_sub(now)));
            let had_events = self.turn(sleep)?;
            if !had_events && load.threads.len() > 1 {
                thread::yield_now();
            }
            let began = std::mem::replace(&mut now, self.course.now());
            if had_events {
                last_event = now;
            } else if sleep == 0 {
                polled += now - began;
            }
        }
        self.tally.busiest = (thread_cpu() - cpu_before).saturating_sub(Duration::from_nanos(polled));
        Ok(())
    }

    fn sleep(&self, quiet_for: Nanos, due_in: Option<Nanos>) -> Nanos {
        let load = self.course.load;
        // One message at a time stands for clients that wait for their answers asleep.
        let polls = !load.is_crowded && (load.rate.is_some() || load.scenario.window != Some(1));
        // No event tells a publisher that another thread's subscribers have opened its window.
        if load.threads.len() > 1 || (polls && quiet_for < POLLING) {
            return 0;
        }
        due_in.map_or(NAP, |due_in| due_in.saturating_sub(if polls { WAKING } else { 0 }).min(NAP))
    }

    /// Returns whether anything happened.
    fn turn(&mut self, sleep: Nanos) -> anyhow::Result<bool> {
        self.ring.enter(Duration::from_nanos(sleep));
        let mut had_events = false;
        while let Some((token, event)) = self.ring.next_event() {
            self.crew.handle(&mut self.ring, token as usize, event, &mut self.tally)?;
            had_events = true;
        }
        Ok(had_events)
    }

    fn is_stalled(&mut self, status: &Status, now: Nanos) -> bool {
        if status.progress != self.progress.0 || !status.is_owed {
            self.progress = (status.progress, now);
        }
        Duration::from_nanos(now - self.progress.1) > self.course.load.patience
    }
}

fn thread_cpu() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}
