//! Every knob, declared once. Its flag gives its variable: `--spin-us` is `RINGFAN_SPIN_US`.

mod admin;
mod amqp;
mod assembly;
mod astron;
mod bridge;
mod limits;
pub mod machine;
mod magi;
mod msglen;
mod mvd;
mod reactors;
mod security;
pub mod values;

pub use assembly::{Assembly, Effective, SideJob, SideTask};

use std::ffi::OsString;
use std::sync::Arc;

use clap::{Args, FromArgMatches};

use crate::Error;
use crate::protocol::Kind;
use crate::reactor::DriverOptions;

#[derive(Clone, Debug, Args)]
#[group(skip)]
pub struct Knobs {
    #[command(flatten)]
    astron: astron::Knobs,
    #[command(flatten)]
    msglen: msglen::Knobs,
    #[command(flatten)]
    amqp: amqp::Knobs,
    #[command(flatten)]
    mvd: mvd::Knobs,
    #[command(flatten)]
    magi: magi::Knobs,
    #[command(flatten)]
    admin: admin::Knobs,
    #[command(flatten)]
    bridge: bridge::Knobs,
    #[command(flatten)]
    security: security::Knobs,
    #[command(flatten)]
    limits: limits::Knobs,
    #[command(flatten)]
    reactors: reactors::Knobs,
}

/// The settings of an embedded [`Relay`](crate::Relay).
#[derive(Clone, Debug)]
pub struct Config(pub(crate) Knobs);

impl Config {
    /// Takes the flags of `ringfan serve`, other than those for logging. The environment is not read.
    pub fn from_flags<I: IntoIterator<Item: Into<OsString> + Clone>>(flags: I) -> Result<Self, Error> {
        let command = Knobs::augment_args(clap::Command::new("ringfan").no_binary_name(true).disable_help_flag(true));
        let knobs = command.try_get_matches_from(flags).and_then(|matches| Knobs::from_arg_matches(&matches));
        knobs.map(Self).map_err(|error| {
            let message = error.to_string();
            Error::config(anyhow::anyhow!(
                "{}",
                message.lines().next().unwrap_or_default().trim_start_matches("error: ")
            ))
        })
    }
}

/// The variable that stands for a long flag.
pub fn variable(flag: &str) -> String {
    format!("RINGFAN_{}", flag.to_ascii_uppercase().replace('-', "_"))
}

impl Knobs {
    pub fn assemble(&self, seed: u64) -> anyhow::Result<Assembly> {
        let named = [
            (Kind::Astron, self.astron.is_named()),
            (Kind::MsgLen, self.msglen.is_named()),
            (Kind::Amqp, self.amqp.is_named()),
            (Kind::Mvd, self.mvd.is_named()),
            (Kind::Magi, self.magi.is_named()),
        ];
        let opens_all = !self.admin.is_named() && named.iter().all(|(_, is_named)| !is_named);
        let placement = self.reactors.placement()?;
        let mut assembly = Assembly {
            driver: DriverOptions {
                ring: self.reactors.ring(placement.len()),
                spin: self.reactors.spin(placement.len()),
                send_buffer: self.reactors.send_buffer,
                receive_buffer: self.reactors.receive_buffer,
                shutdown_deadline: self.limits.shutdown_deadline,
            },
            placement,
            engine: self.limits.engine(&self.reactors),
            memory_limit: self.limits.memory_limit(),
            security: Arc::new(self.security.load()?),
            seed,
            running: named.iter().filter(|(_, is_named)| opens_all || *is_named).map(|&(kind, _)| kind).collect(),
            opens_all,
            gates: Default::default(),
            services: Vec::new(),
            side_tasks: Vec::new(),
            effective: Vec::new(),
        };
        anyhow::ensure!(
            assembly.runs(Kind::Astron) || !self.astron.has_parent(),
            "--astron-parent (RINGFAN_ASTRON_PARENT) is unused: other listeners are named, so give --astron too"
        );
        // The bridge goes first, to make the gates that the protocols are given.
        self.bridge.assemble(&mut assembly)?;
        for kind in assembly.running.clone() {
            match kind {
                Kind::Astron => self.astron.assemble(&mut assembly)?,
                Kind::MsgLen => self.msglen.assemble(&mut assembly)?,
                Kind::Amqp => self.amqp.assemble(&mut assembly)?,
                Kind::Mvd => self.mvd.assemble(&mut assembly)?,
                Kind::Magi => self.magi.assemble(&mut assembly)?,
                Kind::Bridge => {}
            }
        }
        if opens_all || self.admin.is_named() {
            self.admin.assemble(&mut assembly)?;
        }
        self.security.review(&assembly)?;
        Ok(assembly)
    }
}
