//! What can go wrong for a client.

use std::io;
use std::time::Duration;

use super::Meta;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The socket failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// io_uring is missing or forbidden.
    #[error("cannot start io_uring; `ringfan doctor` says why")]
    Runtime(#[source] io::Error),
    /// The relay sent an `error` packet.
    #[error("the relay says: {text}")]
    Refused {
        /// Such as `bad_field` or `publish_refused`.
        code: String,
        /// The cause, for people.
        text: String,
    },
    /// The relay ended the connection.
    #[error("the relay closed the connection")]
    Closed,
    /// The peer sent something that is not MsgLen.
    #[error("the peer does not speak MsgLen: {0}")]
    Protocol(String),
    /// The data is not what its meta describes, or cannot be sent.
    #[error("bad data: {0}")]
    Data(String),
    /// Nobody answered a request in time.
    #[error("no reply came within {0:?}")]
    NoReply(Duration),
    /// The message to be answered has no `reply-to`.
    #[error("the message has no `reply-to`")]
    NotARequest,
}

impl Error {
    /// Fails if a signal from the relay is an error.
    pub(super) fn check(signal: &Meta) -> Result<(), Self> {
        let field = |name| signal.get(name).and_then(|value| value.as_str()).map(String::from);
        field("error").map_or(Ok(()), |text| Err(Self::Refused { code: field("code").unwrap_or_default(), text }))
    }
}
