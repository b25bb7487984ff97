//! Knobs for Bridge.

use super::Assembly;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Bridge")]
pub struct Knobs {}

impl Knobs {
    pub fn assemble(&self, _assembly: &mut Assembly) -> anyhow::Result<()> {
        Ok(())
    }
}
