//! Knobs for Astron.

use super::Assembly;
use super::values::{self, Address};
use crate::protocol::{Endpoint, Kind, astron};

const PORT: u16 = 7199;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Astron")]
pub struct Knobs {
    /// Listen as an Astron Message Director
    #[arg(long, value_name = "ADDR", value_parser = values::address::<PORT>)]
    astron: Option<Address>,

    /// Post-removes that one connection may hold
    #[arg(long, value_name = "COUNT", default_value = "1000000", value_parser = values::count::<1, { 1 << 30 }>)]
    astron_max_post_removes: usize,
}

impl Knobs {
    pub fn is_named(&self) -> bool {
        self.astron.is_some()
    }

    pub fn assemble(&self, assembly: &mut Assembly) -> anyhow::Result<()> {
        let role = self.astron.clone().unwrap_or(Address::loopback(PORT)).to_listen();
        let settings = astron::Settings { max_post_removes: self.astron_max_post_removes };
        let endpoints = vec![Endpoint { name: "astron", role }];
        assembly.services.push(astron::service(assembly.setup(Kind::Astron), settings, endpoints));
        Ok(())
    }
}
