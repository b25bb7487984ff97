//! The library's one error type.

/// Why a relay could not be configured, could not start, or stopped by itself.
#[derive(Debug, thiserror::Error)]
#[error("{cause:#}")]
pub struct Error {
    cause: anyhow::Error,
    is_config: bool,
}

impl Error {
    pub(crate) fn config(cause: anyhow::Error) -> Self {
        Self { cause, is_config: true }
    }

    pub(crate) fn runtime(cause: anyhow::Error) -> Self {
        Self { cause, is_config: false }
    }

    /// Whether the settings are at fault, and not the machine or a peer.
    pub fn is_config(&self) -> bool {
        self.is_config
    }
}
