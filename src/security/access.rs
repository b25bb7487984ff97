//! Who may log in, and what each may publish and subscribe to.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::Deserialize;
use subtle::ConstantTimeEq;

use crate::routing::topic;

/// What one user or token may do.
#[derive(Debug)]
pub struct Grant {
    pub name: String,
    vhosts: Vec<String>,
    publish: Vec<String>,
    subscribe: Vec<String>,
}

impl Grant {
    /// Every topic, in the virtual host `/`.
    pub fn unrestricted(name: &str) -> Arc<Self> {
        Arc::new(Self { name: name.into(), vhosts: root(), publish: everything(), subscribe: everything() })
    }

    pub fn may_enter(&self, vhost: &str) -> bool {
        self.vhosts.iter().any(|granted| granted == vhost)
    }

    /// Whether checks on publishing can be skipped.
    pub fn may_publish_anything(&self) -> bool {
        self.publish.iter().any(|granted| granted == "#")
    }

    pub fn may_publish(&self, topic: &[u8]) -> bool {
        self.publish.iter().any(|granted| topic::matches(granted.as_bytes(), topic))
    }

    /// One granted pattern must cover all of `pattern`.
    pub fn may_subscribe(&self, pattern: &[u8]) -> bool {
        self.subscribe.iter().any(|granted| topic::covers(granted.as_bytes(), pattern))
    }
}

/// Has no `Debug`, so that it cannot be logged.
struct Account {
    secret: String,
    grant: Arc<Grant>,
}

/// The contents of a credentials file.
#[derive(Default)]
pub struct Credentials {
    users: Vec<Account>,
    tokens: Vec<Account>,
    admin_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    user: Vec<Table>,
    #[serde(default)]
    token: Vec<Table>,
    admin_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    name: String,
    #[serde(alias = "password", alias = "token")]
    secret: String,
    #[serde(default = "root")]
    vhosts: Vec<String>,
    #[serde(default = "everything")]
    publish: Vec<String>,
    #[serde(default = "everything")]
    subscribe: Vec<String>,
}

fn root() -> Vec<String> {
    vec!["/".into()]
}

fn everything() -> Vec<String> {
    vec!["#".into()]
}

impl Credentials {
    /// The error gives a line number but never quotes a value, which could be a secret.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let file: File = toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            let message = error.message();
            let cause = if message.starts_with("invalid type") { "a value has the wrong type" } else { message };
            anyhow::anyhow!("line {}: {cause}", before.matches('\n').count() + 1)
        })?;
        anyhow::ensure!(file.admin_token.as_deref() != Some(""), "admin_token is empty");
        Ok(Self { users: accounts(file.user)?, tokens: accounts(file.token)?, admin_token: file.admin_token })
    }
}

fn accounts(tables: Vec<Table>) -> anyhow::Result<Vec<Account>> {
    let mut accounts = Vec::<Account>::new();
    for Table { name, secret, vhosts, publish, subscribe } in tables {
        anyhow::ensure!(!secret.is_empty(), "the secret of {name:?} is empty");
        anyhow::ensure!(accounts.iter().all(|other| other.grant.name != name), "{name:?} is listed twice");
        accounts.push(Account { secret, grant: Arc::new(Grant { name, vhosts, publish, subscribe }) });
    }
    Ok(accounts)
}

/// The credentials in force. A session keeps the grant that it logged in with.
#[derive(Default)]
pub struct Access(ArcSwap<Credentials>);

impl Access {
    pub fn replace(&self, credentials: Credentials) {
        self.0.store(Arc::new(credentials));
    }

    pub fn has_user(&self, name: &str) -> bool {
        self.0.load().users.iter().any(|user| user.grant.name == name)
    }

    pub fn log_in(&self, name: &str, password: &[u8]) -> Option<Arc<Grant>> {
        find(self.0.load().users.iter().filter(|user| user.grant.name == name), password)
    }

    /// Once any token exists, every client needs one.
    pub fn needs_token(&self) -> bool {
        !self.0.load().tokens.is_empty()
    }

    pub fn present_token(&self, token: &[u8]) -> Option<Arc<Grant>> {
        find(self.0.load().tokens.iter(), token)
    }

    /// True also when no admin token is set.
    pub fn admits_admin(&self, token: &[u8]) -> bool {
        self.0.load().admin_token.as_ref().is_none_or(|secret| secret.as_bytes().ct_eq(token).into())
    }
}

/// Compares with every account, so that the time taken does not tell which one matched.
fn find<'a>(accounts: impl Iterator<Item = &'a Account>, secret: &[u8]) -> Option<Arc<Grant>> {
    accounts.fold(None, |found, account| {
        let matches = bool::from(account.secret.as_bytes().ct_eq(secret));
        found.or_else(|| matches.then(|| account.grant.clone()))
    })
}
