//! Where the NATS servers are, and how to be let in.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, ensure};
use async_nats::{ConnectOptions, ServerAddr};

use crate::routing::topic;

/// A server's URL, with any login taken out so that it is never shown.
#[derive(Clone)]
pub struct Server {
    address: ServerAddr,
    login: Option<Login>,
}

#[derive(Clone, PartialEq)]
enum Login {
    Token(String),
    Password(String, String),
}

impl FromStr for Server {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let address: ServerAddr = text.trim().parse()?;
        let is_usable = !address.is_websocket() && !address.host().is_empty();
        ensure!(is_usable, "expected nats://HOST:PORT or tls://HOST:PORT");
        let decode = |text| {
            let text = topic::unescape(text).and_then(|bytes| String::from_utf8(bytes.into()).ok());
            text.context("the login has a % that does not start an escape; write % as %25")
        };
        let login = match (address.username(), address.password()) {
            (Some(user), Some(password)) => Some(Login::Password(decode(user)?, decode(password)?)),
            (Some(token), None) | (None, Some(token)) => Some(Login::Token(decode(token)?)),
            (None, None) => None,
        };
        let mut url = address.into_inner();
        let _ = (url.set_password(None), url.set_username(""));
        Ok(Self { address: ServerAddr::from_url(url)?, login })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address.as_url_str())
    }
}

pub struct Access {
    pub servers: Vec<Server>,
    /// The text of a `.creds` file, or of one that holds an NKey seed.
    pub credentials: Option<String>,
    pub authority: Option<PathBuf>,
    pub certificate_and_key: Option<(PathBuf, PathBuf)>,
}

impl Access {
    pub(super) fn into_options(self) -> anyhow::Result<(ConnectOptions, Vec<ServerAddr>)> {
        let mut logins = self.servers.iter().filter_map(|server| server.login.clone());
        let login = logins.next();
        ensure!(logins.all(|other| Some(other) == login), "the --backbone URLs have different logins");
        let mut options = match login {
            Some(Login::Token(token)) => ConnectOptions::with_token(token),
            Some(Login::Password(user, password)) => ConnectOptions::with_user_and_password(user, password),
            None => ConnectOptions::new(),
        };
        options = match self.credentials.as_deref().map(str::trim) {
            Some(seed) if seed.starts_with("SU") && !seed.contains('\n') => options.nkey(seed.into()),
            Some(text) => options
                .credentials(&format!("{text}\n"))
                .context("--backbone-credentials is neither a .creds file nor an NKey seed")?,
            None => options,
        };
        if let Some(authority) = self.authority {
            options = options.add_root_certificates(authority);
        }
        if let Some((certificate, key)) = self.certificate_and_key {
            options = options.add_client_certificate(certificate, key);
        }
        Ok((options, self.servers.into_iter().map(|server| server.address).collect()))
    }
}
