//! Knobs for Admin.

use super::Assembly;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Admin")]
pub struct Knobs {}

impl Knobs {
    pub fn is_named(&self) -> bool {
        false
    }

    pub fn assemble(&self, _assembly: &mut Assembly) -> anyhow::Result<()> {
        Ok(())
    }
}
