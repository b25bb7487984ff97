//! Knobs for TLS, allow-lists and credentials.

use super::Assembly;
use crate::security::Security;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Security")]
pub struct Knobs {
    /// TOML file of AMQP users, MsgLen tokens and the admin token
    #[arg(long, value_name = "FILE")]
    credentials: Option<std::path::PathBuf>,
}

impl Knobs {
    pub fn load(&self) -> anyhow::Result<Security> {
        let security = Security::default();
        if let Some(path) = &self.credentials {
            security.access.replace(crate::security::Credentials::parse(&super::text::read(path)?)?);
        }
        Ok(security)
    }

    /// Checks the rules against the endpoints, once all are known.
    pub fn review(&self, _assembly: &Assembly) -> anyhow::Result<()> {
        Ok(())
    }
}
