//! Knobs for the admin port.

use std::time::Duration;

use super::values::{self, Address};
use super::{Assembly, SideTask};
use crate::admin;
use crate::protocol::Endpoint;

const PORT: u16 = 7280;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Admin")]
pub struct Knobs {
    /// Serve health, metrics, listings and a live page over HTTP
    #[arg(long, value_name = "ADDR", value_parser = values::address::<PORT>)]
    admin: Option<Address>,

    /// Time that a reactor has to answer the admin port before it counts as stopped
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::deadline)]
    admin_deadline: Duration,
}

impl Knobs {
    pub fn is_named(&self) -> bool {
        self.admin.is_some()
    }

    pub fn assemble(&self, assembly: &mut Assembly) -> anyhow::Result<()> {
        let role = self.admin.clone().unwrap_or(Address::loopback(PORT)).to_listen();
        let deadline = self.admin_deadline;
        assembly.side_tasks.push(SideTask {
            listener: Some(Endpoint { name: admin::LISTENER, role }),
            run: Box::new(move |plan, listener| Box::pin(admin::serve(plan, listener, deadline))),
        });
        Ok(())
    }
}
