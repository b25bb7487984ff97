//! `ringfan serve`.

use std::process::ExitCode;
use std::sync::Arc;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::{environment, logging};
use crate::config::{Knobs, machine};
use crate::reactor::Plan;
use crate::{Config, Relay};

#[derive(clap::Args)]
#[command(after_help = "With no listener named, all of them open on 127.0.0.1 at their usual ports.")]
pub struct Args {
    #[command(flatten)]
    knobs: Knobs,
    #[command(flatten)]
    logging: logging::Knobs,
}

pub fn run(args: Args, _matches: &clap::ArgMatches) -> anyhow::Result<ExitCode> {
    let _logs = args.logging.start();
    environment::warn_of_unknown();
    machine::raise_file_limit();
    let signals = Signals::new([SIGTERM, SIGINT])?;
    let relay = Relay::start(&Config(args.knobs))?;
    let plan = relay.plan().clone();
    tracing::info!(version = env!("CARGO_PKG_VERSION"), reactors = plan.remote.reactors().len(), "ready");
    std::thread::Builder::new().name("signals".into()).spawn(move || obey(signals, &plan))?;
    relay.wait()?;
    Ok(ExitCode::SUCCESS)
}

fn obey(mut signals: Signals, plan: &Arc<Plan>) {
    let mut is_stopping = false;
    for signal in signals.forever() {
        if is_stopping {
            std::process::exit(128 + signal);
        }
        is_stopping = true;
        tracing::info!("stopping; a second signal exits at once");
        plan.remote.stop();
    }
}
