//! Astron's Message Director.

mod codec;
mod director;
mod participant;

use super::{Endpoint, Kind, Service, Setup};
use crate::routing::{Interest, InterestTable};
use director::Director;

/// What an operator chooses about the director.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub max_post_removes: usize,
}

pub fn service(setup: Setup, settings: Settings, endpoints: Vec<Endpoint>) -> Service {
    let table = InterestTable::new(setup.reactors);
    Service {
        kind: Kind::Astron,
        endpoints,
        instance: Box::new(move |reactor| {
            Box::new(Director::<u64, 2>::new(setup.limits, settings, Interest::new(table.clone(), reactor)))
        }),
    }
}
