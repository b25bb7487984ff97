//! The load generator behind `ringfan bench`: clients on io_uring that check all they are sent.
//!
//! It shares the ring with the relay and nothing else, so its clients are a second reading of each wire format.

mod course;
mod dripline;
mod driver;
mod gauge;
mod link;
mod pace;
pub mod report;
mod scenario;
mod stream;
mod wire;

use std::net::SocketAddr;
use std::time::Duration;

pub use gauge::Gauge;
pub use scenario::{Preset, Scenario};
pub use wire::{Login, Protocol};

use course::Course;
use report::Report;
use scenario::Traffic;
use wire::Names;

/// Everything that decides one run.
pub struct Load {
    pub label: String,
    pub protocol: Protocol,
    pub login: Login,
    pub target: SocketAddr,
    /// Where the publishers of a stream connect, if not to `target`.
    pub publish_to: Option<SocketAddr>,
    pub gauge: Option<Gauge>,
    pub scenario: Scenario,
    /// Messages a second from all publishers together. Without it the window alone sets the pace.
    pub rate: Option<f64>,
    pub duration: Duration,
    /// Messages after which to stop early.
    pub count: Option<u64>,
    /// How long the relay may make no progress before the run gives up on it.
    pub patience: Duration,
    /// For each thread, the CPU to pin it to.
    pub threads: Vec<Option<usize>>,
    /// Whether polling would take the CPU from the relay.
    pub is_crowded: bool,
}

impl Load {
    /// Runs to the end, telling `watch` now and then what share is done.
    pub fn run(&self, watch: impl Fn(f64)) -> anyhow::Result<Report> {
        let (course, names) = (Course::new(self), Names::new(&self.scenario));
        let tally = match self.scenario.traffic {
            Traffic::Stream => {
                let stream = stream::Stream::new(&course, self.protocol.wire(names, &self.login));
                driver::run(&course, |thread| stream.crew(thread), watch)?
            }
            Traffic::Requests | Traffic::Alerts => {
                driver::run(&course, |thread| dripline::Mesh::new(&course, &names, thread), watch)?
            }
        };
        Ok(Report::new(&course, &tally))
    }
}
